"""The sweeping schemes for a time to reach."""

from functools import partial

import numpy as np
import pytest
from sweep_models import DoubleIntegrator, Rover, Spring, Walker, maze, mesh, values

import bigdp
from bigdp import shapes

PLANE = bigdp.Grid([-2, -2], [2, 2], 241)
SMALL = bigdp.Grid([-2, -2], [2, 2], 61)
DISC = shapes.ball([0, 0], 0.5)
swept = partial(bigdp.TimeToReach, scheme="upwind")


def drifting_time(grid, wind=0.0, speed=1.0, radius=0.5):
    """The least T with norm(x + wind T) = radius + speed T."""
    x = mesh(grid)
    a, b, c = wind**2 - speed**2, x[0] * wind - radius * speed, sum(k * k for k in x) - radius**2
    with np.errstate(invalid="ignore"):
        time = (-b - np.sqrt(b * b - a * c)) / a
    return np.where(c <= 0, 0, np.where(time > 0, time, np.inf))


def assert_close(found, exact, share=0.03):
    assert np.abs(found - exact).max() <= share * exact.max()
    far = exact > 0.3 * exact.max()
    assert np.abs(found[far] / exact[far] - 1).max() <= share


@pytest.mark.parametrize("wind, gust", [(0, 0), (0.5, 0), (0, 0.5)])
def test_a_walker_matches_the_exact_times(wind, gust):
    assert_close(values(swept(Walker(2, wind, gust), PLANE, DISC)), drifting_time(PLANE, wind, 1 - gust))


@pytest.mark.parametrize("wind", [0, 0.5])
def test_lax_friedrichs_is_close_but_less_so_than_upwind(wind):
    exact = drifting_time(PLANE, wind)
    problems = [swept(Walker(2, wind), PLANE, DISC, **given) for given in ({}, {"scheme": "lax_friedrichs"})]
    upwind, smeared = (np.abs(values(problem) - exact).max() for problem in problems)
    assert upwind < smeared < 0.03 * exact.max()


def test_paths_go_round_a_disc_and_nothing_leaks_from_it():
    x, y = mesh(PLANE)
    goal, radius = 1.4, 0.6
    found = values(swept(Walker(), PLANE, shapes.ball([goal, 0], 0.3), obstacle=shapes.ball([0, 0], radius)))
    distance = np.hypot(x, y)
    assert np.isposinf(found[distance < radius - 1e-9]).all()
    far = np.maximum(distance, radius)
    arc = np.abs(np.arctan2(y, x)) - np.arccos(radius / far) - np.arccos(radius / goal)
    around = np.sqrt(far**2 - radius**2) + radius * arc + np.sqrt(goal**2 - radius**2)
    exact, free = np.maximum(np.where(arc > 0, around, np.hypot(x - goal, y)) - 0.3, 0), distance > radius + 1e-9
    error = np.abs(found[free] - exact[free])
    # The disc is a staircase on the grid, which costs most to the few nodes just behind it.
    assert error.max() <= 0.03 * exact.max() and np.mean(error > 0.03 * np.maximum(exact[free], 1)) < 0.02


def test_times_that_only_scatter_gives_are_doubted():
    with pytest.warns(bigdp.BigdpWarning, match="longest times are doubtful"):
        values(swept(Spring(), bigdp.Grid([-2, -2], [2, 2], 31), shapes.above(0, 1)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scheme", ["upwind", "lax_friedrichs"])
def test_a_path_cannot_push_against_a_constraint(scheme):
    grid = bigdp.Grid([0, 0], [1.25, 1.25], 51)
    found = values(swept(Rover(), grid, shapes.above(0, 1), scheme=scheme))
    np.testing.assert_allclose(found[0, :21], 11 - 10 * grid.axes[1][:21], rtol=0.05)


def test_times_that_slid_before_a_checkpoint_are_found_again(monkeypatch, tmp_path):
    from bigdp.engine.context import RunContext
    from bigdp.methods.time_to_reach import schemes

    def commit_and_stop(context, *arguments, own=RunContext.commit):
        own(context, *arguments)
        if context.mark.details["stage"] == "time" and context.mark.details.get("settled"):
            raise bigdp.Stopped("as the test asked")

    problem = swept(Rover(), bigdp.Grid([0, 0], [1.25, 1.25], 51), shapes.above(0, 1))
    with monkeypatch.context() as patch, pytest.raises(bigdp.Stopped):
        patch.setattr(schemes, "steered_sides", lambda problem: [])  # as in the first release
        patch.setattr(RunContext, "commit", commit_and_stop)
        values(problem, store=tmp_path / "a", checkpoint_every=1e-9)
    assert values(problem, store=tmp_path / "a")[0, 0] == pytest.approx(11, rel=0.05)


def test_times_scale_with_the_system_and_end_at_the_horizon():
    def times(pace, **settings):
        return pace * values(swept(DoubleIntegrator(pace), SMALL, DISC, **settings))

    usual = times(1)
    np.testing.assert_allclose(times(1e5), usual, rtol=1e-3)
    np.testing.assert_array_equal(times(1, horizon=2), np.where(usual > 2, np.inf, usual))


def test_the_double_integrator_converges_and_cannot_stop_short_of_a_wall():
    errors = []
    for count in (81, 161, 321):
        grid = bigdp.Grid([-2, -2], [2, 2], count)
        x, v = mesh(grid)
        sign = np.where(x > -v * abs(v) / 2, 1, -1)
        exact = sign * v + np.sqrt(np.abs(4 * sign * x + 2 * v * v)) - 1
        found, stop = values(swept(DoubleIntegrator(), grid, exact)), np.abs(x + v * abs(v) / 2)
        assert np.isposinf(found[stop > 2.1]).all()
        errors.append(np.abs(found - np.maximum(exact, 0))[stop < 1.9].mean())
    assert errors[2] < 0.7 * errors[1] < 0.5 * errors[0] and errors[2] < 0.04


def test_the_dubins_car_converges_to_the_arrival_times_of_a_reachable_tube():
    def grid(finer):
        return bigdp.Grid([-3, -3, -np.pi], [3, 3, np.pi], [60 * finer + 1, 60 * finer + 1, 48 * finer], periodic=[2])

    car, target, times = bigdp.systems.Dubins3D(), shapes.ball([0, 0], 0.7, axes=[0, 1]), np.arange(1, 81) / 20
    tube = bigdp.solve(bigdp.Reachability(car, grid(1), target, goal="reach", times=times), progress=False)
    inside = tube.values[:, 15:46, 15:46] <= 0
    arrives = inside[-1] & ~inside[0]
    arrival, errors = times[inside.argmax(axis=0)][arrives] - 0.025, []
    for finer in (1, 3):
        found = values(swept(car, grid(finer), target))[::finer, ::finer, ::finer][15:46, 15:46]
        assert np.isfinite(found[arrives]).all() and np.median(found[~inside[-1]]) > 4
        errors.append(np.median(np.abs(found[arrives] - arrival)))
    assert errors[1] < min(0.15, errors[0] / 2)


@pytest.mark.parametrize("scheme", ["upwind", "lax_friedrichs"])
def test_what_cannot_be_reached_is_infinite(scheme):
    x, y = mesh(SMALL)
    ring = shapes.ball([0, 0], 1.3) & ~shapes.ball([0, 0], 1.1)
    found = values(swept(Walker(), SMALL, DISC, obstacle=ring, scheme=scheme))
    assert np.isposinf(found[np.hypot(x, y) > 1.11]).all() and found[np.hypot(x, y) < 1.09].max() < 0.7

    found, exact = values(swept(Walker(wind=2), PLANE, DISC, scheme=scheme)), drifting_time(PLANE, 2)
    assert np.isfinite(found[np.isfinite(exact)]).all()
    assert np.isposinf(found[np.isinf(drifting_time(PLANE, 2, radius=0.555))]).all()

    found = values(swept(Walker(gust=1.05), SMALL, DISC, scheme=scheme))
    assert np.isposinf(found[np.hypot(x, y) > 0.51]).all()


def test_an_obstacle_wins_over_the_target_and_arrays_equal_shapes():
    x, y = mesh(SMALL)
    found = values(swept(Walker(), SMALL, DISC, obstacle=shapes.above(0, 0.25)))
    assert np.isposinf(found[x > 0.25]).all() and np.isfinite(found[x < 0.25]).all()
    arrays = swept(Walker(), SMALL, np.sqrt(x * x + y * y) - 0.5, obstacle=0.25 - x[:, :1])
    np.testing.assert_array_equal(values(arrays), found)


@pytest.mark.parametrize("count", [50, 300_000])
def test_a_periodic_axis_wraps(count):
    grid = bigdp.Grid([0], [10], count, periodic=[0])
    found = values(swept(Walker(1, wind=0.5), grid, shapes.box([0.999999], [2.000001]), dtype="float64"))
    x = grid.axes[0]
    exact = np.where((x >= 1) & (x <= 2), 0, np.minimum((1 - x) % 10 / 1.5, (x - 2) % 10 / 0.5))
    np.testing.assert_allclose(found, exact, atol=1e-3)


def test_slow_progress_beside_a_fast_spin_still_arrives():
    class Drill(bigdp.System):
        def dynamics(self, t, x, u, d):
            return -1, 300

    grid = bigdp.Grid([0, 0], [2, 1], [41, 16], periodic=[1])
    settings = {"tolerance": 1e-7, "dtype": "float64", "max_iterations": 50_000}  # a sweep makes one turn
    found = values(swept(Drill(), grid, shapes.below(0, 0), **settings))
    np.testing.assert_allclose(found, mesh(grid)[0], rtol=1e-3)


class FeedbackPolicy(bigdp.System):
    """The control is a direction, so it does not enter affinely."""

    controls = bigdp.Box([-np.pi], [np.pi])

    def dynamics(self, t, x, u, d):
        return np.cos(u[0]), np.sin(u[0])

    def optimal_control(self, t, x, p):
        return (np.arctan2(-p[1], -p[0]),)


def test_hand_written_optima_and_finite_sets():
    walking = values(swept(Walker(), SMALL, DISC))
    np.testing.assert_allclose(values(swept(FeedbackPolicy(), SMALL, DISC)), walking, atol=2e-3)
    taxi, (x, y) = Walker(), mesh(SMALL)
    taxi.controls = bigdp.Finite([[1, 0], [-1, 0], [0, 1], [0, -1]])
    found = values(swept(taxi, SMALL, shapes.ball([0, 0], 0.01)))
    np.testing.assert_allclose(found, abs(x) + abs(y), atol=1e-4)


def test_five_axes_of_unequal_length():
    grid, system = bigdp.Grid([-1] * 5, [1] * 5, [9, 5, 7, 3, 5]), Walker(5)
    system.controls = bigdp.Finite(np.vstack([np.eye(5), -np.eye(5)]))
    found = values(swept(system, grid, shapes.ball([0] * 5, 0.01)))
    np.testing.assert_allclose(found, sum(map(abs, mesh(grid))), atol=1e-4)


@pytest.mark.parametrize("limit", [1, 6])
def test_running_out_of_sweeps_is_reported(limit):
    with pytest.warns(RuntimeWarning, match="not converged.*max_iterations") as caught:
        result = bigdp.solve(maze(max_iterations=limit), progress=False)
    assert (result.converged, result.steps, caught[0].filename) == (False, limit, __file__)
    assert result.values[...].min() == 0


def test_time_and_nan_are_refused():
    class Tide(Walker):
        def dynamics(self, t, x, u, d):
            return u[0] + np.sin(t), u[1]

    class Root(Walker):
        def dynamics(self, t, x, u, d):
            return u[0] * np.sqrt(1.9 - x[1]), u[1]

    with pytest.raises(bigdp.BigdpError, match="Tide.dynamics depends on the time"):
        values(swept(Tide(), SMALL, DISC))
    with pytest.raises(bigdp.BigdpError, match="obstacle depends on the time"):
        values(swept(Walker(), SMALL, DISC, obstacle=lambda t, x: x[0] - t))
    with pytest.raises(bigdp.BigdpError, match="dynamics are NaN.*x0=-2, x1=1.93333"):
        values(swept(Root(), SMALL, DISC))
    with pytest.raises(bigdp.BigdpError, match="target is NaN.*x0=-2"):
        values(swept(Walker(), SMALL, lambda x: np.log(x[0] + 1)))
    fenced = values(swept(Root(), SMALL, DISC, obstacle=shapes.above(1, 1.85)))
    assert np.isfinite(fenced[:, :58]).all() and np.isposinf(fenced[:, 58:]).all()
