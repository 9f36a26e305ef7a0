"""The reachability problems of the OptimizedDP paper, to their horizons, beside its times on other machines."""

import tempfile
from pathlib import Path

import harness

# config, nodes on each axis, scheme, published seconds, whether the quick mode runs it
CASES = [
    ("air3d", 100, "upwind1", 3.2, True),
    ("air3d", 100, "eno2", 8.4, True),
    ("bicycle4d", 60, "upwind1", 29.05, True),
    ("bicycle4d", 60, "eno2", 72.6, True),
    ("car5d", 40, "upwind1", 24.5, True),
    ("car5d", 40, "eno2", 64.0, False),
    ("game7d", 17, "upwind1", 661.0, False),
    ("game8d", 10, "upwind1", 126.0, True),
    ("game8d", 12, "upwind1", 535.0, False),
    ("game8d", 14, "upwind1", 2783.0, False),
    ("underwater6d", 25, "upwind1", 86400.0, False),
]


def measure(config: str, size: int, scheme: str, published: float) -> harness.Row:
    with tempfile.TemporaryDirectory() as cache:
        case = {"config": config, "shape": size, "scheme": scheme}
        harness.in_fresh_process("solve_one.py", Path(cache), **case, steps=1)  # fills the kernel cache
        run = harness.in_fresh_process("solve_one.py", Path(cache), **case)
    return {
        "problem": f"{config} {size}^{harness.problem(config, size).grid.ndim}",
        "scheme": scheme,
        "steps": run["steps"],
        "solve s": run["seconds"],
        "process s": run["process_seconds"],
        "M/s": run["rate"] / 1e6,
        "MB": run["peak"] / 1e6,
        "published s (another machine)": published,
        "published / process": published / run["process_seconds"],
    }


def rows(quick: bool) -> list[harness.Row]:
    return [measure(*case) for *case, is_quick in CASES if is_quick or not quick]
