"""Time to reach and value iteration on the published problems, each in a fresh process, through `bigdp.solve`.

    python bench/sweeps.py                # the rows that take seconds
    python bench/sweeps.py --full         # all of them
    python bench/sweeps.py cartpole 0     # one config, or one row of it

The published times are from OptimizedDP (Bui et al.), on 16 threads of an i9-9900K. Some of their settings are not
published, and their value iteration takes the nearest node, where these interpolate. Compiling is timed apart.
A time to reach is both marched and swept; time_to_reach.py compares their errors.
"""

import argparse
import json
import sys
import time
from dataclasses import dataclass
from typing import Any

import harness

import bigdp
from bigdp.cli.config import load


@dataclass(frozen=True)
class Case:
    config: str
    shape: Any
    published: float
    changes: tuple[str, ...] = ()
    is_quick: bool = True


CASES = [
    Case("dubins3d_ttr", 60, 0.31),
    Case("dubins3d_ttr", 100, 1.41),
    Case("car4d_ttr", 60, 12),
    Case("car4d_ttr", 80, 43.3, is_quick=False),
    Case("car4d_ttr", 100, 125.8, is_quick=False),
    Case("two_cars6d_ttr", 10, 8.9),
    Case("two_cars6d_ttr", 20, 207, is_quick=False),
    Case("two_cars6d_ttr", [30, 30, 30, 30, 20, 20], 1501, is_quick=False),
    Case("pendulum", [37, 81], 1.9),
    Case("pendulum", [73, 163], 9.37, ("system.torques=42",)),
    Case("cartpole", [200, 50, 40, 50], 47.25, is_quick=False),
    Case("cartpole", [200, 100, 80, 50], 182, is_quick=False),
]


def solve_one(number: int, scheme: str | None) -> harness.Row:
    case = CASES[number]
    changes = [f"grid.shape={case.shape}", *case.changes]
    changes += [f"problem.scheme={scheme}"] if scheme else []
    problem: Any = load(harness.ROOT / "configs" / f"{case.config}.toml", changes).problem
    _load_kernels(problem)
    began = time.perf_counter()
    result = bigdp.solve(problem, progress=False)
    seconds = time.perf_counter() - began
    actions = len(problem.mdp.actions) if hasattr(problem, "mdp") else 1
    return {
        "config": case.config,
        "grid": "x".join(map(str, problem.grid.shape)) + f", {actions} actions" * (actions > 1),
        "scheme": scheme,
        "steps or sweeps": f"{result.steps}" + ("" if result.converged else ", not converged"),
        "solve, s": seconds,
        "peak RAM, MB": harness.peak_memory() / 1e6,
        "published, s": case.published,
    }


def _load_kernels(problem: Any) -> None:
    """A sweeping solve has a kernel for each of its stages, and would compile the later ones only as it met them."""
    from bigdp.chunking import choose_chunking
    from bigdp.methods.choose import method_for

    harness.compile_for(problem)
    method: Any = method_for(problem.traced())
    if hasattr(method, "updates"):
        for update in method.updates(choose_chunking(problem.grid.shape, problem.dtype)):
            update.prepare()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("config", nargs="?", choices=sorted({case.config for case in CASES}))
    parser.add_argument("rows", nargs="*", type=int, help="of that config, counted from 0")
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--docs", action="store_true", help="rewrite the table in docs/")
    args = parser.parse_args()
    chosen = [k for k, case in enumerate(CASES) if args.config in (None, case.config)]
    chosen = [chosen[row] for row in args.rows] or [k for k in chosen if args.config or args.full or CASES[k].is_quick]
    rows = [
        harness.in_fresh_process("sweeps.py", number=k, scheme=scheme)
        for k in chosen
        for scheme in (("march", "upwind") if CASES[k].config.endswith("_ttr") else (None,))
    ]
    for row in rows:
        del row["process_seconds"]
    if args.config:
        return print(harness.markdown(rows))
    harness.report("sweeps", rows, args.docs)


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        print(json.dumps(solve_one(**json.loads(sys.argv[1]))))
    else:
        main()
