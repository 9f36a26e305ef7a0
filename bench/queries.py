"""Time and memory of queries and plots on a large 8D store, and the latency of one control in 4D.

    python bench/queries.py [--nodes 13] [--folder DIR] [--only large|control]

Each case on the store runs in a fresh process, after the store has been dropped from the page cache.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import harness
import numpy as np

import bigdp
from bigdp.cli import config

CONFIGS = harness.ROOT / "configs"


def random_states(grid: bigdp.Grid, count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(grid.lower, grid.upper, (count, grid.ndim))


def between_nodes(result: bigdp.Result, axes: range) -> dict[int, float]:
    return {axis: float(random_states(result.grid, 1)[0, axis]) for axis in axes}


CASES = {
    "1,000 values": lambda result: result.value(random_states(result.grid, 1000)),
    "1,000 values, one by one": lambda result: [result.value(state) for state in random_states(result.grid, 1000)],
    "1,000 gradients": lambda result: result.gradient(random_states(result.grid, 1000)),
    "2D plot, first axes": lambda result: result.plot([0, 1], at=between_nodes(result, range(2, 8))).to_html(),
    "2D plot, last axes": lambda result: result.plot([6, 7], at=between_nodes(result, range(6))).to_html(),
    "projection of the whole grid": lambda result: result.project([0, 1]),
}


def run_case(name: str, store: str) -> dict[str, float]:
    began = time.perf_counter()
    CASES[name](bigdp.open(store))
    seconds = time.perf_counter() - began
    return {"seconds": round(seconds, 2), "peak_mb": round(harness.peak_memory() / 1e6)}


def drop_from_cache(store: Path) -> None:
    for path in (store / "value").iterdir():
        with open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def large_store(nodes: int, folder: Path) -> dict[str, object]:
    store = folder / "game8d.zarr"
    settings = [f"grid.shape={nodes}", "problem.times=0.005"]
    result = bigdp.solve(config.load(CONFIGS / "game8d.toml", settings).problem, store=store, memory="3GB")
    figures: dict[str, object] = {"store_gb": round(result.values.nbytes / 1e9, 2)}
    for name in CASES:
        drop_from_cache(store)
        figures[name] = json.loads(subprocess.check_output([sys.executable, __file__, "--case", name, str(store)]))
    return figures


def control_latency(folder: Path) -> dict[str, object]:
    problem = config.load(CONFIGS / "car4d.toml").problem
    result = bigdp.solve(problem, store=folder / "car4d.zarr")
    scattered = random_states(result.grid, 2000)
    inside = scattered[result.value(scattered) < 0]
    farthest = inside[np.argmax(result.value(inside))]
    path = result.trajectory(farthest, duration=result.times[-1], refine=False).states
    figures: dict[str, object] = {"shape": result.grid.shape}
    for name, states in (("along a path", path), ("scattered", scattered), ("inside the tube", inside)):
        result.control(states, outside="clamp")
        seconds = []
        for state in states:
            began = time.perf_counter()
            result.control(state, outside="clamp")
            seconds.append(time.perf_counter() - began)
        figures[name] = dict(zip(("median_ms", "p99_ms"), np.percentile(np.multiply(seconds, 1e3), [50, 99]).round(3)))
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=13, help="along each of the 8 axes")
    parser.add_argument("--folder", help="where the stores are made, and removed afterwards")
    parser.add_argument("--only", choices=("large", "control"))
    parser.add_argument("--case", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.case:
        print(json.dumps(run_case(*args.case)))
        return
    figures = {}
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        if args.only != "large":
            figures["control"] = control_latency(Path(folder))
        if args.only != "control":
            figures["large"] = large_store(args.nodes, Path(folder))
    print(json.dumps(figures, indent=1))


if __name__ == "__main__":
    main()
