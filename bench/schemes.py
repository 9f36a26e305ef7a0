"""The split method beside eno2 and weno5 on the built-in systems: error on one grid, and time on a larger one."""

from collections.abc import Callable
from typing import Any

import harness
import numpy as np

import bigdp
from bigdp.systems import Quadrotor8D

SCHEMES = ("split", "eno2", "weno5")
# config: nodes an axis for the error, how many times finer its reference is, and nodes an axis for the time
CASES = {
    "air3d": (33, 4, 100),
    "car4d": (17, 4, 50),
    "bicycle4d": (17, 4, 50),
    "double_integrator4d": (17, 4, 51),
    "car5d": (11, 3, 28),
    "underwater6d": (7, 2, 15),
    "quadrotor8d": (7, 6, 9),
    "game7d": (None, None, 12),
    "game8d": (None, None, 9),
}
BAND = 0.1  # the error is the mean where the reference is within this share of its range from zero
TIMED_NODE_STEPS = {"eno2": 3e8, "weno5": 8e7}  # longer solves are timed over this much, and scaled


def coarse(config: str, size: int, scheme: str, finer: int = 1) -> Any:
    """Every node of the grid is a node of those that are `finer`."""
    wraps = harness.problem(config).grid.wraps
    return harness.problem(config, [(size - 1) * finer + (not own) for own in wraps], scheme)


def reference(config: str, size: int, finer: int) -> np.ndarray:
    if config == "quadrotor8d":
        half = quadrotor_half(coarse(config, size, "split", finer))[(slice(None, None, finer),) * 4]
        return np.minimum.outer(half, half)
    values = harness.quiet_solve(coarse(config, size, "split", finer)).values[-1]
    return values[(slice(None, None, finer),) * values.ndim]


class HalfQuadrotor(Quadrotor8D):
    def dynamics(self, t: Any, x: Any, u: Any, d: Any) -> Any:
        return super().dynamics(t, [*x, *x], u, d)[:4]


def quadrotor_half(whole: Any) -> np.ndarray:
    """The quadrotor's value is the lesser of this one for each direction, wherever it is inside the square."""
    grid = bigdp.Grid(whole.grid.lower[:4], whole.grid.upper[:4], whole.grid.shape[:4])
    problem = bigdp.Reachability(HalfQuadrotor(), grid, lambda x: 1.5 - abs(x[0]), goal="avoid", times=whole.times)
    return harness.quiet_solve(problem).values[-1]


def error_against(expected: np.ndarray) -> Callable[[np.ndarray], float]:
    """Nodes on an edge are left out. A value that is a cost has no set, so all the others count."""
    inner = (slice(1, -1),) * expected.ndim
    own = expected[inner]
    counted = abs(own) < BAND * np.ptp(own) if own.min() < 0 else np.ones(own.shape, bool)
    return lambda values: float(abs(values[inner] - own)[counted].mean())


def seconds(config: str, size: int, scheme: str) -> float:
    problem = harness.problem(config, size, scheme)
    steps = bigdp.plan(problem).steps
    few = steps if scheme == "split" else max(2, round(TIMED_NODE_STEPS[scheme] / problem.grid.size))
    if few * 2 > steps:
        return harness.timed_solve(problem)[0]
    horizon, problem.times = problem.times[-1], 0.0
    set_up = harness.timed_solve(problem)[0]
    problem.times = horizon * (few - 0.5) / steps
    taken, result = harness.timed_solve(problem)
    return set_up + (taken - set_up) * steps / result.steps


def measure(config: str, quick: bool) -> harness.Row:
    size, finer, timed_size = CASES[config]
    errors: dict[str, float | None] = dict.fromkeys(SCHEMES)
    if size is not None:
        error = error_against(reference(config, size, min(finer, 2) if quick else finer))
        errors = {scheme: error(harness.quiet_solve(coarse(config, size, scheme)).values[-1]) for scheme in SCHEMES}
    timed_size = timed_size * 3 // 4 if quick else timed_size
    times = {scheme: seconds(config, timed_size, scheme) for scheme in SCHEMES}
    return {
        "config": config,
        "error: nodes an axis": size,
        **errors,
        "time: nodes an axis": timed_size,
        "split, s": times["split"],
        "eno2 / split": times["eno2"] / times["split"],
        "weno5 / split": times["weno5"] / times["split"],
    }


def run(quick: bool, update_docs: bool) -> None:
    harness.report("schemes", [measure(config, quick) for config in CASES], update_docs)
