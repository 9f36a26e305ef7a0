"""How long a whole process takes before it is stepping, with a cold and a warm kernel cache."""

import tempfile
from pathlib import Path

import harness

CASES = [("air3d", 30, "eno2"), ("quadrotor8d", 5, "eno2"), ("game8d", 5, "weno5"), ("underwater6d", 9, "eno2")]


def rows(quick: bool) -> list[harness.Row]:
    """One step on a grid so small that the step itself does not count."""
    table = []
    for config, size, scheme in CASES:
        with tempfile.TemporaryDirectory() as cache:
            case = {"config": config, "shape": size, "scheme": scheme, "steps": 1, "overwrite": True}
            cold, warm = (
                harness.in_fresh_process("solve_one.py", Path(cache), **case, store=f"{cache}/store") for _ in range(2)
            )
        table.append(
            {"problem": config, "scheme": scheme, "cold s": cold["process_seconds"], "warm s": warm["process_seconds"]}
        )
    return table
