"""bigdp beside hj_reachability: the same problem, scheme and steps, each in a fresh process."""

import math
import sys
import tempfile
from pathlib import Path

import harness
import numpy as np

SIZES = {  # nodes on each axis: full, quick
    "air3d": (100, 60), "car4d": (60, 30), "car5d": (28, 16),
    "game7d": (10, 7), "game8d": (8, 6), "quadrotor8d": (8, 6),
}  # fmt: skip
SCHEMES = {"upwind1": 1, "eno2": 4, "weno5": 12}  # a step's rough cost
TARGETS = {3: (60, 30, 10), 4: (130, 80, 20), 5: (130, 80, 20), 7: (250, 100, 30), 8: (250, 100, 30)}
AGREEMENT = 2e-4


def compare(config: str, scheme: str, quick: bool) -> harness.Row:
    """The peer is timed over a few steps. They would take bigdp too short a time to measure, so its rate comes from
    a longer solve; its cold and warm times, memory and answer come from the peer's steps."""
    size = SIZES[config][quick]
    grid = harness.problem(config, size).grid
    work = 1 / (grid.size * grid.ndim * SCHEMES[scheme]) / (8 if quick else 1)
    steps = max(2 - (scheme == "weno5"), round(4e8 * work))
    case = {"config": config, "shape": size, "scheme": scheme}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        horizon = harness.problem(config, size, scheme, steps).times
        peer = harness.in_fresh_process("peer_one.py", config=config, grid=grid.arguments(), scheme=scheme,
                                        horizon=horizon, save=str(folder / "peer.npy"))  # fmt: skip
        cold = harness.in_fresh_process("solve_one.py", folder, **case, steps=steps, save=str(folder / "own.npy"))
        warm = harness.in_fresh_process("solve_one.py", folder, **case, steps=steps)
        long = harness.in_fresh_process(
            "solve_one.py", folder, **case, steps=math.ceil(8e9 * work), warm_up=True, repeats=3
        )
        gap = float(np.quantile(np.abs(np.load(folder / "own.npy") - np.load(folder / "peer.npy")), 0.99))
    print(f"{config} {scheme}: {long['rate'] / 1e6:.0f} M/s", file=sys.stderr)
    if not (gap <= AGREEMENT and warm["steps"] == steps):
        raise SystemExit(f"{config} {scheme}: the answers differ by {gap:.1e} after {warm['steps']} of {steps} steps")
    peer_rate = grid.size * steps / peer["seconds"]
    return {
        "problem": f"{config} {size}^{grid.ndim}",
        "scheme": scheme,
        "bigdp M/s": long["rate"] / 1e6,
        "hj M/s": peer_rate / 1e6,
        "ratio": long["rate"] / peer_rate,
        "target": TARGETS[grid.ndim][list(SCHEMES).index(scheme)],
        "steps": steps,
        "cold s": cold["process_seconds"],
        "warm s": warm["process_seconds"],
        "hj s": peer["process_seconds"],
        "MB": warm["peak"] / 1e6,
        "hj MB": peer["peak"] / 1e6,
        "difference": f"{gap:.0e}",
    }


def rows(quick: bool) -> list[harness.Row]:
    return [compare(config, scheme, quick) for config in SIZES for scheme in SCHEMES]
