"""Errors that are small in one step, and must not add up over thousands."""

import numpy as np
import pytest
from hazard_cases import CELL, PLANE, UNIT, Model, X, Y, solve, solve_loudly

import bigdp
from bigdp import Box, Grid, shapes


@pytest.mark.parametrize(
    "shear, scale, as_array", [(0, 1, False), (0, 300, True), (0.2, 1, False)], ids=["plain", "array", "shared input"]
)
def test_a_pendulum_keeps_its_safe_set(shear, scale, as_array):
    """The set lies between the orbits that end where full torque balances gravity. Axis 0 is angle + shear * rate."""

    def rates(t, x, u, d):
        push = 2 * np.sin(x[0] - shear * x[1]) + u[0]
        return x[1] + shear * push, push

    def upright(x):
        return scale * (1 - abs(x[0] - shear * x[1]))

    def fastest(angle, balance=np.pi / 6):
        energy = 2 * np.cos(balance) + balance - 2 * np.cos(angle) - angle
        return np.sign(balance - angle) * np.sqrt(2 * energy.clip(0))

    grid = Grid([-1.3 - 2 * shear, -2.5], [1.3 + 2 * shear, 2.5], 41)
    nodes = np.meshgrid(*grid.axes, indexing="ij")
    angle, rate = nodes[0] - shear * nodes[1], nodes[1]
    is_safe = (rate < fastest(angle)) & (rate > -fastest(-angle)) & (abs(angle) < 1)
    result = solve(Model(rates, UNIT), grid, upright(nodes) if as_array else upright, goal="avoid", times=100)
    is_kept = result.values[-1] > 0
    assert is_kept[is_safe].mean() > 0.92
    assert is_kept[~is_safe].sum() < 0.03 * is_safe.sum()


def tracking_bounds(count, cfl):
    """When the planner reverses, cancelling a relative speed of 1 takes a distance of 0.5. So the bound is 0.25."""
    tracker = Model(lambda t, x, u, d: (x[1] - d[0], u[0]), UNIT, Box(-0.5, 0.5))
    options = {"times": [4, 10], "tube": False, "after_step": lambda t, x, v: max(v, abs(x[0])), "cfl": cfl}
    return solve(tracker, Grid([-1, -1.5], [1, 1.5], count), lambda x: abs(x[0]), **options).values[:].min(axis=(1, 2))


@pytest.mark.parametrize("count, cfl", [(35, 0.6), (40, 0.2), (41, 1), (41, 0.5), (58, 0.35), (97, 0.8)])
def test_a_tracking_bound_is_never_too_small(count, cfl):
    assert tracking_bounds(count, cfl).min() > 0.25 * 0.97


def test_a_tracking_bound_converges():
    coarse, fine = (tracking_bounds(count, 1)[-1] - 0.25 for count in (41, 161))
    assert 0 < fine < coarse / 2.5


@pytest.mark.parametrize("pace", [lambda t: 1, lambda t: 1 + 0.3 * np.sin(t)], ids=["steady", "timed"])
def test_a_frozen_tube_that_cannot_grow_does_not(pace):
    spring = Model(lambda t, x, u, d: (pace(t) * x[1], -pace(t) * x[0]))
    values = solve(spring, PLANE, shapes.ball([0, 0], 1), times=100, tube="freeze").values[-1]
    radius = np.hypot(X, Y)
    assert abs(values - (radius - 1))[abs(radius - 1) < 0.3].max() < 0.03


@pytest.mark.parametrize("count", [240, 320, 384])
def test_a_slow_axis_does_not_resonate_with_a_fast_one(count):
    """y' goes through 80 whole periods, so y ends where it began."""
    ripple = Model(lambda t, x, u, d: (10, 0.5 * np.sin(4 * np.pi * x[0])))
    grid = Grid([0, -3], [16, 3], [count, 41], periodic=[0])
    values = solve(ripple, grid, lambda x: 1 - x[1], goal="avoid", times=4, tube=False, edges="linear").values[-1]
    assert abs(values - (1 - grid.axes[1])).max() < 0.01


@pytest.mark.parametrize("turns", [UNIT, Box(-0.3, 1)])
def test_turning_about_the_origin_reaches_little_more_than_a_ring(turns):
    """The radius cannot change, but the control would gain from any error that its choice of corner could steer."""
    turntable, target = Model(lambda t, x, u, d: (u[0] * x[1], -u[0] * x[0]), turns), shapes.ball([1, 0], 0.3)
    cells_off_ring = (abs(np.hypot(X, Y) - 1) - 0.3) / CELL
    assert cells_off_ring[solve(turntable, PLANE, target, times=20).values[-1] < 0].max() < 1.2
    times = bigdp.solve(bigdp.TimeToReach(turntable, PLANE, target), threads=1, progress=False).values[:]
    assert cells_off_ring[np.isfinite(times)].max() < 1.2
    assert np.isfinite(times[cells_off_ring < -1]).all()


def test_a_heading_listed_between_x_and_y_gives_no_extra_speed():
    car = Model(lambda t, x, u, d: (np.cos(x[1]), u[0], np.sin(x[1])), UNIT)
    grid = Grid([-4, -np.pi, -4], [4, np.pi, 4], [41, 24, 41], periodic=[1])
    values = solve(car, grid, shapes.ball([0, 0], 0.6, axes=[0, 2]), times=2.5).values[-1]
    straight = np.hypot(*np.meshgrid(grid.axes[0], grid.axes[2], indexing="ij")) - 0.6 - 2.5
    assert (values.min(axis=1) - straight)[abs(straight) < 0.3].min() > -0.02


def test_values_do_not_sink_in_the_nook_between_an_obstacle_and_a_wall():
    """The drift alone moves the position, but the control steers it, and would pick any dip between two nodes."""
    mass = Model(lambda t, x, u, d: (x[2], x[3], 3 * u[0], 3 * u[1]), Box([-1, -1], [1, 1]))
    grid = Grid([-2, -2, -1, -1], [2, 2, 1, 1], [41, 41, 9, 9])
    options = {"obstacle": lambda x: abs(0.3 * x[0] + x[1]) - 0.08, "times": 10, "edges": {0: "wall", 1: "wall"}}
    values = solve_loudly(mass, grid, lambda x: 1 - x[1], **options).values[-1]
    assert values[0.3 * X + Y < 0].min() > 0.02


def test_a_march_that_creeps_off_a_slanted_strip_says_so():
    problem = bigdp.TimeToReach(Model(lambda t, x, u, d: (u[0], 0.6 * u[0]), UNIT), PLANE, shapes.ball([0, 0], 0.5))
    with pytest.warns(bigdp.BigdpWarning, match="longest times are doubtful.*Set a horizon"):
        bigdp.solve(problem, progress=False)
    problem.horizon = 5
    cells_off_strip = (abs(0.6 * X - Y) / np.hypot(0.6, 1) - 0.5) / CELL
    assert cells_off_strip[np.isfinite(bigdp.solve(problem, progress=False).values[:])].max() < 1
