"""One bigdp solve through the public API, for a benchmark that wants a fresh process. Prints JSON."""

import json
import sys
import time
from typing import Any

import harness
import numpy as np
import psutil

import bigdp


def main(
    config: str, shape: Any = None, scheme: str | None = None, steps: int | None = None, warm_up: bool = False,
    save: str | None = None, repeats: int = 1, **options: Any,
) -> harness.Row:  # fmt: skip
    """`warm_up` loads the kernels first, by a solve of no steps; `repeats` takes the median."""
    problem = harness.problem(config, shape, scheme, steps)
    if warm_up:
        _load_kernels(problem)
    interpreter, seconds = psutil.Process().memory_info().rss, []
    for _ in range(repeats):
        result = None  # or the last answer would count against this solve's memory
        began = time.perf_counter()
        result = bigdp.solve(problem, progress=False, **options)
        seconds.append(time.perf_counter() - began)
    assert result is not None
    row = {"nodes": problem.grid.size, "steps": result.steps, "seconds": float(np.median(seconds))}
    row |= {
        "rate": row["nodes"] * row["steps"] / row["seconds"],
        "peak": harness.peak_memory(),
        "interpreter": interpreter,
    }
    if save:
        np.save(save, result.values[-1])
    return row


def _load_kernels(problem: Any) -> None:
    times, problem.times = problem.times, 0.0
    bigdp.solve(problem, progress=False)
    problem.times = times


if __name__ == "__main__":
    print(json.dumps(main(**json.loads(sys.argv[1]))))
