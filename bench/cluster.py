"""Two one-thread dask workers against one two-thread process, on the same streamed problem.

The workers run twice: each with the process's `memory`, as two such machines would, and each with half of it. All are
timed through `solve`, after a solve of no steps that compiles. Prints JSON.
"""

import argparse
import json
import shutil
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import harness
import numpy as np
import xxhash
from distributed import Client, LocalCluster

import bigdp
from bigdp.store.reader import read_status
from bigdp.units import parse_bytes


def timed(problem: Any, store: Path, **options: Any) -> dict[str, Any]:
    began = time.perf_counter()
    result = bigdp.solve(problem, store=store, progress=False, **options)
    seconds, digest = time.perf_counter() - began, xxhash.xxh3_64()
    for index in np.ndindex(problem.grid.shape[:2]):
        digest.update(result.values[(-1, *index)].tobytes())
    plan = read_status(store)["last_run"]["plan"]
    shutil.rmtree(store)
    if not plan["streamed"]:
        raise SystemExit("The grid fits in this memory; lower --memory, or raise --shape.")
    return {"seconds": seconds, "steps": result.steps, "schedule": plan["strategy"], "digest": digest.hexdigest()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", default="game8d")
    parser.add_argument("--shape", default=12)
    parser.add_argument("--scheme", default="split")
    parser.add_argument("--steps", type=int, default=12)
    parser.add_argument("--memory", default="1.6GB")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", help="on the disk to be used (default: the temporary folder)")
    parser.add_argument("--quick", action="store_true", help="one round of 4 steps, without the halved budget")
    args = parser.parse_args()
    if args.quick:
        args.steps, args.repeats = 4, 1
    problem, memory = harness.problem(args.config, args.shape, args.scheme, args.steps), parse_bytes(args.memory)
    warm_up = harness.problem(args.config, args.shape, args.scheme)
    warm_up.times = 0
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory(dir=args.folder) as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        store = Path(folder, "s.zarr")
        ways = {"process": {"memory": memory, "threads": 2}, "workers": {"memory": memory, "client": client},
                "workers with half each": {"memory": memory // 2, "client": client}}  # fmt: skip
        if args.quick:
            del ways["workers with half each"]
        harness.compile_for(problem, Path(folder, "warm.zarr"))
        for options in ways.values():
            timed(warm_up, store, **options)
        rounds = [{way: timed(problem, store, **options) for way, options in ways.items()} for _ in range(args.repeats)]
    if len({run["digest"] for runs in rounds for run in runs.values()}) > 1:
        raise SystemExit("FAILED: the values differ")
    report = {way: rounds[0][way] | {"seconds": [runs[way]["seconds"] for runs in rounds]} for way in ways}
    for row in report.values():
        row["relative_speed"] = statistics.median(report["process"]["seconds"]) / statistics.median(row["seconds"])
    print(json.dumps({"hardware": harness.hardware(), "target": 0.8, **report}, indent=2))


if __name__ == "__main__":
    main()
