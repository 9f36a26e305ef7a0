"""The reachability problems of the OptimizedDP paper, to their horizons, beside its times on other machines."""

import harness

# config, nodes on each axis, published seconds at first and at second order
CASES = [
    ("air3d", 100, "3.2, 8.4"),
    ("bicycle4d", 60, "29, 73"),
    ("car5d", 40, "25, 64"),
    ("game8d", 10, "130"),
]


def measure(config: str, size: int, published: str) -> harness.Row:
    problem = harness.problem(config, size)
    harness.compile_for(problem)
    run = harness.in_fresh_process("solve_one.py", config=config, shape=size)
    return {
        "problem": f"{config} {size}^{problem.grid.ndim}",
        "steps": run["steps"],
        "whole process, s": run["process_seconds"],
        "peak RAM, MB": run["peak"] / 1e6,
        "published, s (first order, second)": published,
    }


def run(quick: bool, update_docs: bool) -> None:
    harness.report("published", [measure(*case) for case in CASES], update_docs)
