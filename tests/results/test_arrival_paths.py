"""Times, controls and paths from a grid of arrival times."""

import numpy as np
import pytest
from result_cases import DISC, GOAL, Dubins, Walker, round_the_disc, solve

import bigdp
from bigdp import shapes

pytestmark = pytest.mark.filterwarnings("error")


def test_one_kept_time_is_enough_with_arrival_times(tmp_path):
    grid = bigdp.Grid([-3, -3], [3, 3], 61)
    problem = bigdp.Reachability(Walker(), grid, GOAL, obstacle=DISC, goal="reach", times=8, arrival=True)
    solve(problem, store=tmp_path / "a")
    result, exact = bigdp.open(tmp_path / "a", problem), round_the_disc((-2, 0))
    times = bigdp.open(tmp_path / "a").arrival_time()
    assert times[10, 30] == pytest.approx(exact, rel=0.03) and times[50, 30] == 0 and np.isposinf(times[30, 30])
    np.testing.assert_array_equal(result.arrival_time(at={1: 0}, time=2), np.where(times > 2, np.inf, times)[:, 30])
    state, steps = np.array([-2.0, 0]), 0
    while np.hypot(*(state - [2, 0])) > 0.4 and steps < 200:
        state, steps = state + 0.04 * result.control(state, time=8 - 0.04 * steps), steps + 1
        assert np.hypot(*state) > 0.99
    assert 0.04 * steps == pytest.approx(exact, rel=0.05)
    path = result.trajectory([-2, 0])
    assert path.arrival == pytest.approx(exact, rel=0.05) and not path.refined


def test_a_car_keeps_clear_and_arrives_when_it_was_promised_to():
    grid = bigdp.Grid([-4, -4, -np.pi], [4, 4, np.pi], [41, 41, 36], periodic=[2])
    rocks = shapes.ball([0, 0], 1, axes=[0, 1]) | shapes.box([-2.5, 1.5], [-1, 2.2], axes=[0, 1])
    result = solve(bigdp.TimeToReach(Dubins(), grid, shapes.ball([2.5, 1.5], 0.5, axes=[0, 1]), obstacle=rocks))
    # Each lies by a jump in the times, where the gradient alone leads into a rock or round the target for ever.
    beside_jumps = [[0.75, 1.78, -2.21], [-1.39, -2.03, 1.73], [-0.58, 2.74, -2.63], [2.06, 0.1, 2.7]]
    starts = np.random.default_rng(0).uniform(grid.lower, grid.upper, (20, 3))
    starts = starts[np.isfinite(result.value(starts))]
    paths = [result.trajectory(start, refine=False) for start in (*starts, *beside_jumps)]
    for path in paths:
        x, y, _ = path.states.T
        assert path.reason == "target" and np.hypot(x, y).min() >= 1
        assert not ((abs(x + 1.75) < 0.75) & (abs(y - 1.85) < 0.35)).any()
        np.testing.assert_allclose(np.hypot(np.diff(x), np.diff(y)), np.diff(path.times), rtol=1e-3)
    shares = np.array([path.arrival for path in paths[: len(starts)]]) / result.value(starts)
    assert len(starts) >= 10 and np.mean(abs(shares - 1) < 0.1) >= 0.9
