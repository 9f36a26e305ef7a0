"""The scaling curve of this machine: one problem in RAM on 1, 2, 4, ... threads, beside what the plan expects."""

import argparse
import time
from typing import Any

import harness

import bigdp
from bigdp.engine.resources import default_threads


def thread_counts(most: int) -> list[int]:
    return sorted({min(2**power, most) for power in range(most.bit_length() + 1)})


def timed(problem: Any, threads: int) -> float:
    began = time.perf_counter()
    bigdp.solve(problem, threads=threads, progress=False)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", default="game8d")
    parser.add_argument("--shape", help="nodes an axis (default: 12, or 8 with --quick)")
    parser.add_argument("--scheme", default="split")
    parser.add_argument("--steps", type=int, help="(default: to the horizon)")
    parser.add_argument("--threads", type=int, default=default_threads(), help="the most (default: all cores)")
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    problem = harness.problem(args.config, args.shape or (8 if args.quick else 12), args.scheme, args.steps)
    harness.compile_for(problem)
    seconds = {threads: timed(problem, threads) for threads in thread_counts(args.threads)}
    planned = {threads: bigdp.plan(problem, threads=threads).cpu_seconds for threads in seconds}
    rows = [
        {
            "threads": threads,
            "seconds": seconds[threads],
            "speed-up": seconds[1] / seconds[threads],
            "efficiency %": 100 * seconds[1] / seconds[threads] / threads,
            "planned speed-up": planned[1] / planned[threads],
        }
        for threads in seconds
    ]
    harness.report("cores", rows, update_docs=False)


if __name__ == "__main__":
    main()
