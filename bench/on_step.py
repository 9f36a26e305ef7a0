"""What `on_step` adds to a step, beside one copy of the grid. The function does nothing."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import harness
import numpy as np

import bigdp

SHAPES = (21, 51, 101, 201)
NODE_STEPS = 2e8  # in each timed solve


def least_seconds(action: Callable[[], object], repeats: int = 5) -> float:
    def timed() -> float:
        began = time.process_time()
        action()
        return time.process_time() - began

    return min(timed() for _ in range(repeats))


def measure(size: int) -> harness.Row:
    steps = int(np.clip(NODE_STEPS / size**3, 20, 1000))
    problem = harness.problem("air3d", size, "upwind1", steps)

    def solve(on_step: Any) -> bigdp.Result:
        return bigdp.solve(problem, threads=1, progress=False, on_step=on_step)

    values = np.array(solve(None).values[-1])
    plain = least_seconds(lambda: solve(None)) / steps
    watched = least_seconds(lambda: solve(lambda duration, values: None)) / steps
    copy = least_seconds(lambda: [values.copy().size for _ in range(20)]) / 20
    return {
        "grid": f"{size}^3",
        "step ms": 1e3 * plain,
        "with on_step ms": 1e3 * watched,
        "one copy ms": 1e3 * copy,
        "beyond the copy ms": 1e3 * (watched - plain - copy),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out the largest grid")
    shapes = SHAPES[:-1] if parser.parse_args().quick else SHAPES
    harness.report("on_step", [measure(size) for size in shapes], update_docs=False)


if __name__ == "__main__":
    main()
