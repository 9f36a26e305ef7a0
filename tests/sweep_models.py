"""Models and helpers for the tests of time to reach and value iteration."""

import numpy as np

import bigdp
from bigdp import chunking, shapes
from bigdp.engine import resources
from bigdp.engine.plan import PlanInputs
from bigdp.methods.choose import method_for


class Walker(bigdp.System):
    """Unit speed in any direction, in a wind along the first axis, against a disturbance of this size."""

    def __init__(self, ndim=2, wind=0.0, gust=0.0):
        self.wind, self.controls = wind, bigdp.Ball([0] * ndim, 1)
        self.disturbances = bigdp.Ball([0] * ndim, gust) if gust else None

    def dynamics(self, t, x, u, d):
        return [u[k] + (d[k] if d else 0) + self.wind * (k == 0) for k in range(len(u))]


class Rover(bigdp.System):
    """Driving drains a battery that charges slowly, so from (x, b) it takes 11 (1 - x) - 10 b to reach x = 1."""

    controls = bigdp.Box([0], [1])

    def dynamics(self, t, x, u, d):
        return u[0], 0.1 - 1.1 * u[0]


class Spring(bigdp.System):
    """Damped and weakly driven: from rest it never passes 0.78."""

    controls = bigdp.Box([-0.3], [0.3])

    def dynamics(self, t, x, u, d):
        return x[1], -x[0] - 0.5 * x[1] + u[0]


class DoubleIntegrator(bigdp.System):
    controls = bigdp.Box([-1], [1])

    def __init__(self, pace=1.0):
        self.pace = pace

    def dynamics(self, t, x, u, d):
        return self.pace * x[1], self.pace * u[0]


class Wanderer(bigdp.MDP):
    """Stochastic, with vector actions, rewards of both signs, and terminal states. `stretch` makes its jumps far."""

    actions = np.array([[-0.11, 0.0], [0.13, 0.07], [0.0, -0.09], [0.03, 0.12], [0.0, 0.0]])

    def __init__(self, stretch=1.0):
        self.stretch = stretch

    def transition(self, x, a):
        moved = [self.stretch * x[k] + a[k % 2] + 0.053 * np.sin(3 * x[-1 - k] + 1) for k in range(len(x))]
        if x[0] > 0.61:
            return [(1.0, moved)]
        slip = 0.2 + 0.1 * np.cos(x[-1])
        return [(1 - slip, moved), (slip, x - 0.083)]

    def reward(self, x, a):
        return np.sin(4 * x[0] + x[-1]) - 3 * abs(a[0])

    def terminal(self, x):
        return x[0] + x[-1] > 1.53


def values(problem, **options):
    result = bigdp.solve(problem, progress=False, **options)
    assert result.converged
    return np.asarray(result.values[...])


def mesh(grid):
    return np.meshgrid(*grid.axes, indexing="ij")


def maze(shape=(40, 30, 24), scheme="upwind", **settings):
    grid = bigdp.Grid([-3, -2, -np.pi], [3, 3, np.pi], shape, periodic=[2])
    target, wall = shapes.ball([1.5, 0], 0.7, axes=[0, 1]), shapes.box([-0.5, -1], [0, 1], axes=[0, 1])
    return bigdp.TimeToReach(
        bigdp.systems.Dubins3D(max_turn_rate=2), grid, target, obstacle=wall, scheme=scheme, **settings
    )


def wandering(shape=(40, 30, 50), stretch=1.0, **settings):
    grid = bigdp.Grid([-1] * len(shape), [1] * len(shape), shape, periodic=[0])
    return bigdp.ValueIteration(Wanderer(stretch), grid, **{"discount": 0.8, "tolerance": 1e-5, **settings})


def shrink(monkeypatch, chunk_bytes):
    """Small chunks, and budgets that leave the interpreter out."""
    monkeypatch.setattr(chunking, "chunk_bytes_for", lambda grid_bytes: chunk_bytes)
    monkeypatch.setattr(resources, "baseline", lambda threads: 0)


def budget(problem, share, threads=1):
    """The least memory whose plan holds this share of the grid; with a share of 0, the least that works at all."""
    traced = problem.traced()
    method, cut = method_for(traced), chunking.choose_chunking(traced.grid.shape, traced.dtype)
    low, high = 0, 2**31
    while high - low > 1024:
        middle = (low + high) // 2
        try:
            plan = method.plan(PlanInputs(cut, resources.Resources(middle, threads, 0), True, False, None))
            is_enough = plan.schedule.slots >= share * cut.count
        except bigdp.BigdpError:
            is_enough = False
        low, high = (low, middle) if is_enough else (middle, high)
    return high
