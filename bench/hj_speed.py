"""`bigdp.hj.solve` against `hj_reachability.solve`, on the same objects in 4D. Run it on an otherwise idle machine.

python bench/hj_speed.py           # quick: 21^4, one model
python bench/hj_speed.py --full    # 41^4, five models

Both sides are timed alike: whole calls after a short one that compiles. bigdp's time includes reading the model again.
"""

import argparse
import sys
import time

import harness
import hj_reachability as hj
import numpy as np

import bigdp.hj

sys.path.insert(0, str(harness.ROOT / "tests"))
from hj_models import MODELS, disc, lattice  # noqa: E402

WARM_UP_SHARE = 0.01  # of the horizon, for the call that compiles
ACCURACIES = ("low", "medium", "high", "very_high")


def timed(solver, arguments, repeats):
    """The least seconds of these repeats, and the last values."""
    settings, dynamics, grid, times, start = arguments
    solver(settings, dynamics, grid, times * WARM_UP_SHARE, start, progress_bar=False).block_until_ready()
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        values = solver(*arguments, progress_bar=False).block_until_ready()
        seconds.append(time.perf_counter() - began)
    return min(seconds), np.asarray(values[-1])


def compare(name, accuracy, nodes, horizon, repeats):
    kind, corners, periodic = MODELS[name]
    grid = lattice(*corners, (nodes,) * 4, periodic)
    settings = hj.SolverSettings.with_accuracy(accuracy, hamiltonian_postprocessor=hj.solver.backwards_reachable_tube)
    arguments = (settings, kind(), grid, np.array([0, -horizon]), disc(grid))
    their_seconds, theirs = timed(hj.solve, arguments, repeats)
    our_seconds, ours = timed(bigdp.hj.solve, arguments, repeats)
    return {
        "Model": name,
        "Grid": f"{nodes}^4",
        "Accuracy": accuracy,
        "hj_reachability, s": their_seconds,
        "bigdp.hj, s": our_seconds,
        "Ratio": their_seconds / our_seconds,
        "Difference at 99% of nodes": float(np.quantile(abs(ours - theirs), 0.99)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--models", nargs="+", choices=MODELS)
    parser.add_argument("--accuracies", nargs="+", choices=ACCURACIES, default=["very_high"])
    parser.add_argument("--nodes", type=int, help="on each axis")
    parser.add_argument("--horizon", type=float, default=0.25)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--docs", action="store_true", help="rewrite the table in docs/benchmarks.md")
    args = parser.parse_args()
    models, nodes = args.models or list(MODELS)[: None if args.full else 1], args.nodes or (41 if args.full else 21)
    rows = [compare(name, level, nodes, args.horizon, args.repeats) for name in models for level in args.accuracies]
    harness.report("hj_speed", rows, args.docs)


if __name__ == "__main__":
    main()
