"""The split method beside eno2 and weno5: errors against finer weno5 solves, and times on larger grids."""

from dataclasses import dataclass
from typing import Any

import harness
import numpy as np

import bigdp
from bigdp.systems import Quadrotor8D

SCHEMES = ("split", "eno2", "weno5")
BAND = 0.1  # the error is the mean where the reference is within this share of its range from zero
TIMED_NODE_STEPS = {"split": 1e9, "eno2": 4e8, "weno5": 8e7}  # longer solves are timed over this much, and scaled


@dataclass(frozen=True)
class Case:
    """The nodes an axis for the time and for the error, and how many times finer the error's reference is."""

    timed: Any
    coarse: int | None = None
    finer: int = 2
    changes: tuple[str, ...] = ()  # to the config, for the error
    rounds: int = 1  # in each of which every scheme is timed, so that a busy spell of the host slows all alike


NEAR_CARS = (
    "grid.lower=[-1,-1,'-pi',-1,-1,'-pi']",
    "grid.upper=[1,1,'pi',1,1,'pi']",
    "system.separation=0.5",
    "problem.times=0.6",
    "problem.edges=linear",
)
CASES = {
    "air3d": Case(100, 33, 4, rounds=5),
    "chase4d": Case(50, 17, 3, rounds=5),
    "three_cars_relative6d": Case([17, 17, 12] * 2, 9, 2, NEAR_CARS, rounds=5),
    "planar_quadrotor6d": Case(13, 7, 2, ("problem.times=1",)),
    "f1tenth7d": Case([13, 11, 9, 9, 12, 9, 9]),
    "three_cars9d": Case([5, 5, 8] * 3),
    "car4d": Case(50, 17, 3),
    "bicycle4d": Case(50, 17, 3),
    "double_integrator4d": Case(51, 17, 3),
    "car5d": Case(28, 11, 3),
    "underwater6d": Case(11, 7, 2),
    "quadrotor8d": Case(9, 7, 5),
    "game8d": Case(9),
}


class Chase(bigdp.System):
    """Air3D, with the evader's speed as a fourth axis."""

    controls = bigdp.Box([-1, -0.5], [1, 0.5])
    disturbances = bigdp.Box(-0.8, 0.8)

    def dynamics(self, t: Any, x: Any, u: Any, d: Any) -> Any:
        ahead, left, heading, speed = x
        return 1.5 * np.cos(heading) - speed + u[0] * left, 1.5 * np.sin(heading) - u[0] * ahead, d[0] - u[0], u[1]


class HalfQuadrotor(Quadrotor8D):
    def dynamics(self, t: Any, x: Any, u: Any, d: Any) -> Any:
        return super().dynamics(t, [*x, *x], u, d)[:4]


def problem(name: str, shape: Any, scheme: str, changes: tuple[str, ...] = ()) -> Any:
    if name != "chase4d":
        return harness.problem(name, shape, scheme, changes=changes)
    grid = bigdp.Grid([-4, -4, -np.pi, 0], [4, 4, np.pi, 2], shape, periodic=[2])
    caught = bigdp.shapes.ball([0, 0], 1.2, axes=[0, 1])
    return bigdp.Reachability(Chase(), grid, caught, goal="avoid", times=1, scheme=scheme, edges="linear")


def coarse(name: str, scheme: str, finer: int = 1) -> Any:
    """Every node of the grid is a node of those that are `finer`."""
    case = CASES[name]
    assert case.coarse is not None
    shape = [(case.coarse - 1) * finer + (not wraps) for wraps in problem(name, 9, scheme).grid.wraps]
    return problem(name, shape, scheme, case.changes)


def reference(name: str) -> np.ndarray:
    """It takes minutes, so it is kept beside the results."""
    finer, path = CASES[name].finer, harness.BENCH / "results" / f"{name}_reference.npy"
    if not path.exists():
        fine = coarse(name, "weno5", finer)
        values = harness.quiet_solve(quadrotor_half(fine) if name == "quadrotor8d" else fine).values[-1]
        values = values[(slice(None, None, finer),) * values.ndim]
        path.parent.mkdir(exist_ok=True)
        np.save(path, np.minimum.outer(values, values) if name == "quadrotor8d" else values)
    return np.load(path)


def quadrotor_half(whole: Any) -> Any:
    """The quadrotor's value is the lesser of this one's for each direction, wherever it is inside the square."""
    grid = bigdp.Grid(whole.grid.lower[:4], whole.grid.upper[:4], whole.grid.shape[:4])
    settings = {"goal": "avoid", "times": whole.times, "scheme": whole.scheme}
    return bigdp.Reachability(HalfQuadrotor(), grid, lambda x: 1.5 - abs(x[0]), **settings)


def error(name: str, scheme: str) -> float:
    """Nodes on an edge are left out. A value that is a cost has no set, so all the others count."""
    result = harness.quiet_solve(coarse(name, scheme))
    inner = (slice(1, -1),) * result.grid.ndim
    expected = reference(name)[inner]
    counted = abs(expected) < BAND * np.ptp(expected) if expected.min() < 0 else np.ones(expected.shape, bool)
    return float(abs(result.values[-1][inner] - expected)[counted].mean())


def seconds(name: str, scheme: str) -> float:
    timed = problem(name, CASES[name].timed, scheme)
    steps, few = bigdp.plan(timed).steps, 2 * max(1, round(TIMED_NODE_STEPS[scheme] / timed.grid.size / 2))
    if few * 2 > steps:
        return harness.timed_solve(timed)[0]
    horizon, timed.times = timed.times[-1], 0.0
    set_up = harness.timed_solve(timed)[0]
    timed.times = horizon * (few - 0.5) / steps
    taken, result = harness.timed_solve(timed)
    return set_up + (taken - set_up) * steps / result.steps


def measure(name: str, quick: bool) -> harness.Row:
    has_errors = CASES[name].coarse is not None and not quick
    rounds = [[seconds(name, scheme) for scheme in SCHEMES] for _ in range(1 if quick else CASES[name].rounds)]
    times = dict(zip(SCHEMES, np.median(rounds, axis=0).tolist()))
    return {
        "problem": name,
        "error: nodes an axis": CASES[name].coarse,
        **{scheme: error(name, scheme) if has_errors else None for scheme in SCHEMES},
        "time: million nodes": problem(name, CASES[name].timed, "split").grid.size / 1e6,
        "split, s": times["split"],
        "eno2 / split": times["eno2"] / times["split"],
        "weno5 / split": times["weno5"] / times["split"],
    }


def run(quick: bool, update_docs: bool) -> None:
    harness.report("schemes", [measure(name, quick) for name in CASES], update_docs)
