"""game8d on a grid bigger than RAM, against its speed in RAM and against the disk. At 17^8 it needs 57 GB of disk.

python bench/streaming.py FOLDER [--size 17] [--only horizon eno2 tight exact small]
"""

import argparse
import os
import shutil
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import harness
import numpy as np

import bigdp
from bigdp.chunking import choose_chunking
from bigdp.engine.buffer_pool import BufferPool
from bigdp.machine import DiskSpeed
from bigdp.store.chunks import transfer

RUNS = ["small", "horizon", "eno2", "tight", "exact"]


@contextmanager
def scratch(folder: Path) -> Iterator[Path]:
    path = folder / f"bigdp-bench-{os.getpid()}"
    path.mkdir()
    try:
        yield path
    finally:
        shutil.rmtree(path)


def disk_speeds(folder: Path, size: int) -> tuple[DiskSpeed, float]:
    """Reads and overwrites, then writes to new files: 3 GB of chunk-sized files, past the page cache."""
    chunking = choose_chunking((size,) * 8, "float32")
    buffer, count = BufferPool(chunking, 1).buffer(0), int(3e9 // chunking.nbytes)
    buffer[:] = np.random.default_rng(0).integers(0, 256, len(buffer))
    speeds = []
    with scratch(folder) as path, ThreadPoolExecutor(4) as threads:
        for write in (True, True, False):
            began = time.perf_counter()
            list(
                threads.map(lambda k, w=write: transfer(path / str(k), buffer, chunking.nbytes, write=w), range(count))
            )
            speeds.append(count * chunking.nbytes / (time.perf_counter() - began))
    return DiskSpeed(read=speeds[2], write=speeds[1]), speeds[0]


@cache
def rate_in_ram(scheme: str) -> float:
    steps = 30 if scheme == "upwind1" else 6
    return harness.in_fresh_process("solve_one.py", config="game8d", shape=12, scheme=scheme, steps=steps)["rate"]


def streamed(folder: Path, size: int, scheme: str, memory: str, steps: int | None) -> harness.Row:
    plan = bigdp.plan(harness.problem("game8d", size, scheme, steps), memory=memory, store=folder)
    in_ram, (disk, fresh) = rate_in_ram(scheme), disk_speeds(folder, size)
    with scratch(folder) as path, ThreadPoolExecutor(1) as thread:
        free, used = shutil.disk_usage(path).free, 0
        solving = thread.submit(harness.in_fresh_process, "solve_one.py", config="game8d", shape=size, scheme=scheme,
                                steps=steps, memory=memory, store=str(path / "store"))  # fmt: skip
        while not solving.done():
            used = max(used, free - shutil.disk_usage(path).free)
            time.sleep(0.5)
    run = solving.result()
    new = min(plan.disk, plan.bytes_written)  # these bytes have no old file to go over
    least = disk.seconds(plan.bytes_read, plan.bytes_written - new) + new / fresh
    return {
        "run": f"{size}^8 {scheme}, {run['steps']} steps, {memory}",
        "stages a pass": plan.strategy.split(", ")[1].split()[0] if plan.streamed else "",
        "seconds (plan)": f"{run['seconds']:.0f} ({plan.seconds:.0f})",
        "M/s": run["rate"] / 1e6,
        "of 12^8 in RAM": f"{run['rate'] / in_ram:.0%} of {in_ram / 1e6:.0f}",
        "of the disk's limit": f"{least / run['seconds']:.0%}",
        "disk GB/s: read, over, new": f"{disk.read / 1e9:.2f}, {disk.write / 1e9:.2f}, {fresh / 1e9:.2f}",
        "RAM GB (plan)": f"{run['peak'] / 1e9:.3f} ({plan.memory / 1e9:.3f})",
        "disk GB (plan)": f"{used / 1e9:.1f} ({plan.disk / 1e9:.1f})",
    }


class Walker(bigdp.System):
    controls = bigdp.Ball([0] * 8, 1)

    def dynamics(self, t: Any, x: Any, u: Any, d: Any) -> Any:
        return u


def check_exact(folder: Path, shape: tuple[int, ...] = (17, 17, *[16] * 6)) -> str:
    """V = norm(x) - time - r on over 2^32 nodes, on slices through the first node, the 2^31st, the 2^32nd and the last.
    Nodes near the kink at the origin are left out."""
    grid, horizon, errors = bigdp.Grid([-1] * 8, [1] * 8, shape), 0.02, []
    problem = bigdp.Reachability(Walker(), grid, bigdp.shapes.ball([0] * 8, 0.5), goal="reach", times=horizon)
    with scratch(folder) as path:
        result = bigdp.solve(problem, store=path / "store", memory="12GB", progress=False)
        for node in (0, 2**31, 2**32, -1):
            lead = np.unravel_index(node % grid.size, grid.shape)[:3]
            x = [axis[k] for axis, k in zip(grid.axes, lead)] + list(np.ix_(*grid.axes[3:]))
            distance = np.sqrt(sum(own**2 for own in x))
            errors.append(abs(result.values[(-1, *lead)] - (distance - horizon - 0.5))[distance > 1])
    largest, last = np.concatenate(errors).max(), errors[-1][-1]
    verdict = f"{grid.size:,} nodes: values fall by {horizon}; largest error {largest:.1e}, at the last node {last:.1e}"
    if not largest < horizon / 10:
        raise SystemExit(f"FAILED: {verdict}")
    return verdict


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--size", type=int, default=17)
    parser.add_argument("--only", nargs="+", choices=RUNS, default=RUNS)
    parser.add_argument("--docs", action="store_true", help="rewrite the table in docs/")
    args = parser.parse_args()
    cases = {
        "small": (12, "upwind1", "1GB", None),
        "horizon": (args.size, "upwind1", "16GB", None),
        "eno2": (args.size, "eno2", "16GB", 4),
        "tight": (args.size, "upwind1", "2GB", 9),
    }
    rows = []
    for name in args.only:
        if name == "exact":
            print(check_exact(args.folder), flush=True)
        else:
            rows.append(streamed(args.folder, *cases[name]))
            print(rows[-1], flush=True)
    if rows:
        harness.report("streaming", rows, args.docs)


if __name__ == "__main__":
    main()
