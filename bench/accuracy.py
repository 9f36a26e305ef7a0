"""Error against time for the five schemes, on pursuit games whose answer is known."""

import time
from typing import Any

import harness
import numpy as np

import bigdp

SCHEMES = ["upwind1", "eno2", "weno3", "eno3", "weno5"]
SIZES = {2: (11, 17, 25, 37), 4: (7, 9)}  # by the axes of each player
HORIZON, GAP, RADIUS = 0.3, 0.6, 0.5


class Pursuit(bigdp.System):
    def __init__(self, n: int) -> None:
        self.controls, self.disturbances = bigdp.Ball([0] * n, 1), bigdp.Ball([0] * n, 1 - GAP)

    def dynamics(self, t: Any, x: Any, u: Any, d: Any) -> Any:
        return (*u, *d)


def measure(n: int, size: int, scheme: str) -> harness.Row:
    """The error is the mean within 0.25 of the set's edge, over the nodes that no wall has yet influenced."""
    grid = bigdp.Grid([-1] * 2 * n, [1] * 2 * n, size)
    problem = bigdp.Reachability(Pursuit(n), grid, lambda x: np.linalg.norm(x[:n] - x[n:]) - RADIUS, goal="reach",
                                 times=0, scheme=scheme)  # fmt: skip
    bigdp.solve(problem, progress=False)  # compiles
    problem.times, began = HORIZON, time.perf_counter()
    result = bigdp.solve(problem, progress=False)
    seconds = time.perf_counter() - began
    margin = int(np.ceil(HORIZON / grid.spacing[0]))
    inner = slice(margin, size - margin)
    x = np.ix_(*(axis[inner] for axis in grid.axes))
    exact = np.maximum(np.sqrt(sum((x[k] - x[n + k]) ** 2 for k in range(n))) - GAP * HORIZON, 0) - RADIUS
    error = abs(result.values[(-1, *[inner] * 2 * n)] - exact)[abs(exact) < 0.25].mean()
    return {"axes": 2 * n, "nodes an axis": size, "scheme": scheme, "seconds": seconds, "error": float(error)}


def rows(quick: bool) -> list[harness.Row]:
    sizes = {n: own[:-1] if quick else own for n, own in SIZES.items()}
    return [measure(n, size, scheme) for n in sizes for size in sizes[n] for scheme in SCHEMES]
