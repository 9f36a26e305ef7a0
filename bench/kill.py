"""Kill `bigdp solve` at random moments, in RAM and streaming, and run the same command again each time.

Fails unless every solve ends bit-identical to an uninterrupted one, progress never goes back, every committed chunk
matches its checksum, and the files left behind never outgrow what one run needs.
"""

import argparse
import json
import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import bigdp
from bigdp.store.reader import read_status, verify

# Small chunks and a budget for grid data alone, so that a grid that solves in seconds has to stream.
PROBLEM = """
import bigdp, bigdp.chunking, bigdp.engine.resources
bigdp.chunking.chunk_bytes_for = lambda grid_bytes: 2**17
bigdp.engine.resources.baseline = lambda threads: 0

class Cart(bigdp.System):
    controls = bigdp.Box([-1], [1])

    def dynamics(self, t, x, u, d):
        return x[1], u[0]

grid = bigdp.Grid([-1, -1], [1, 1], [1024, 1024])
problem = bigdp.Reachability(Cart(), grid, bigdp.shapes.ball([0, 0], 0.4), goal="reach", times=[0.004, 0.008, 0.012])
"""
MEMORY = {False: "1GB", True: "6MB"}
MOST_SECONDS = 0.4  # from the start of a run's work to its kill


def require(condition: object, fault: str) -> None:
    if not condition:
        sys.exit(f"FAILED: {fault}")


def command(folder: Path, store: Path, streamed: bool) -> list[Any]:
    options = ["--memory", MEMORY[streamed], "--threads", "2", "--checkpoint-every", "0", "--quiet"]
    return [sys.executable, "-m", "bigdp", "solve", folder / "cart.py", "--store", store, *options]


def touched(store: Path) -> int:
    lock = store / "_bigdp/lock"
    return lock.stat().st_mtime_ns if lock.exists() else 0


def run_and_kill(words: list[Any], store: Path, chance: random.Random) -> bool:
    """Most of a short run is Python starting, so the moment is drawn from when it opens the store, or from when it
    first commits. Returns whether it was still running."""

    def commits() -> int:
        return read_status(store)["steps_done"] if (store / "_bigdp").is_dir() else 0

    signs = commits if chance.random() < 0.7 else lambda: touched(store)
    before = signs()
    with subprocess.Popen(words, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and signs() == before:
            time.sleep(0.005)
        time.sleep(MOST_SECONDS * chance.random() ** 2)
        process.kill()
    require(process.returncode in (0, -9), f"a run exited with {process.returncode}")
    return process.returncode == -9


def trial(folder: Path, streamed: bool, kills: int, expected: np.ndarray, chance: random.Random) -> dict[str, Any]:
    store, killed, solves, most_left = folder / "killed.zarr", 0, 0, 0.0
    words = command(folder, store, streamed)
    while killed < kills:
        done = 0
        while killed < kills and run_and_kill(words, store, chance):
            killed, status = killed + 1, read_status(store)
            require(status["state"] != "running", "the lock outlived its holder")
            require(status["steps_done"] >= done, f"progress went back from {done} to {status['steps_done']}")
            done = status["steps_done"]
            require(not done or not verify(store)[1], "a committed chunk is damaged")
            most_left = max(
                most_left, sum(x.stat().st_size for x in store.glob("_bigdp/chunks/*")) / expected[0].nbytes
            )
            require(most_left <= 2.5, f"the working files have grown to {most_left:.2f} grids")
        subprocess.run(words, stdout=subprocess.DEVNULL, check=True)
        require(np.asarray(bigdp.open(store).values).tobytes() == expected.tobytes(), "the values differ")
        require(not any(store.glob("_bigdp/chunks/*")), "a finished store has working files")
        was_streamed, solves = read_status(store)["last_run"]["plan"]["streamed"], solves + 1
        shutil.rmtree(store)
    return {"streamed": was_streamed, "kills": killed, "identical_solves": solves, "most_working_grids": most_left}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100, help="half in RAM, half streaming")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", help="on the disk to be tried (default: the temporary folder)")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=args.folder) as name:
        folder, chance = Path(name), random.Random(args.seed)
        (folder / "cart.py").write_text(PROBLEM)
        subprocess.run(command(folder, folder / "whole.zarr", False), stdout=subprocess.DEVNULL, check=True)
        expected = np.asarray(bigdp.open(folder / "whole.zarr").values)
        rows = [trial(folder, streamed, max(1, args.kills // 2), expected, chance) for streamed in (False, True)]
    print(json.dumps(rows, indent=2))


if __name__ == "__main__":
    main()
