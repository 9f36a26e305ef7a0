"""What the other cores add to one."""

import math

import harness
from compare import SCHEMES

from bigdp.engine.resources import default_threads

CASES = [("air3d", 100, "upwind1"), ("car4d", 60, "upwind1"), ("car4d", 60, "eno2"), ("game8d", 8, "upwind1")]


def gain(config: str, size: int, scheme: str, quick: bool) -> harness.Row:
    grid, threads = harness.problem(config, size).grid, default_threads()
    steps = math.ceil((1e9 if quick else 8e9) / (grid.size * grid.ndim * SCHEMES[scheme]))
    case = {"config": config, "shape": size, "scheme": scheme, "steps": steps, "warm_up": True, "repeats": 3}
    one, every = (harness.in_fresh_process("solve_one.py", None, **case, threads=n)["rate"] for n in (1, threads))
    return {
        "problem": f"{config} {size}^{grid.ndim}",
        "scheme": scheme,
        "one thread M/s": one / 1e6,
        "threads": threads,
        "M/s": every / 1e6,
        "gain": every / one,
    }


def rows(quick: bool) -> list[harness.Row]:
    return [gain(*case, quick) for case in CASES]
