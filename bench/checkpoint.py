"""What checkpoints cost a solve in RAM.

A run long enough to see several at the default interval would take most of an hour. So this one checkpoints after every
pass, and sets the time that one takes against the interval that the default gives it. Prints JSON.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import harness

import bigdp
from bigdp.engine.checkpoint_timer import checkpoint_interval
from bigdp.engine.context import RunContext


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", default="game8d")
    parser.add_argument("--shape", default=12)
    parser.add_argument("--steps", type=int, default=5)
    parser.add_argument("--folder", help="on the disk to be used (default: the temporary folder)")
    args = parser.parse_args()
    problem, commit, costs = harness.problem(args.config, args.shape, steps=args.steps), RunContext.commit_resident, []

    def timed_commit(*arguments: object) -> None:
        began = time.perf_counter()
        commit(*arguments)
        costs.append(time.perf_counter() - began)

    RunContext.commit_resident = timed_commit
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        bigdp.solve(problem, store=Path(folder, "s.zarr"), checkpoint_every=0, progress=False)
    if not costs:
        raise SystemExit("The grid does not fit in RAM; lower --shape.")
    interval = checkpoint_interval(None, max(costs))
    report = {"hardware": harness.hardware(), "grid_bytes": 4 * problem.grid.size, "checkpoint_seconds": costs}
    print(json.dumps(report | {"default_interval": interval, "share": max(costs) / interval, "limit": 0.05}, indent=2))


if __name__ == "__main__":
    main()
