"""A result says so when it cannot know, and solves nothing behind the user's back."""

import numpy as np
import pytest
from result_cases import DISC, GOAL, PLANE, Walker, from_array, solve

import bigdp
from bigdp import shapes
from bigdp.errors import BigdpWarning
from bigdp.methods import in_memory

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DISTANCE = np.hypot(*np.meshgrid(PLANE.axes[0] - 2, PLANE.axes[1], indexing="ij"))


def exact_tube(times, steps=200, **options):
    """The walker's tube to GOAL, from the exact answer."""
    problem = bigdp.Reachability(Walker(), PLANE, GOAL, goal="reach", times=times, **options)
    values = np.array([np.maximum(DISTANCE - time, 0) - 0.4 for time in problem.times])
    return from_array(PLANE, values, problem.times, problem=problem, steps=steps)


@pytest.mark.parametrize("times", [[0, 3], [0, 3, 6], [0.5, 3]])
def test_queries_between_far_apart_times_warn(times, tmp_path):
    result = exact_tube(times)
    for query in (
        lambda: result.value([1, 0], 1.5),
        lambda: result.gradient([1, 0], 1.5),
        lambda: result.safe_control([1, 0], [0, 0], 1.5),
        lambda: result.slice({"y": 0}, 1.5),
        lambda: result.project(["x"], time=1.5),
        lambda: result.export(tmp_path / "values.npy", time=1.5),
        lambda: result.arrival_time(at={"x": 1, "y": 0}),
        lambda: result.arrival_time(),
    ):
        with pytest.warns(BigdpWarning, match="and 3 are too far apart"):
            query()
    assert result.value([1, 0]) == pytest.approx(-0.4)


def test_queries_that_a_line_answers_well_are_quiet():
    assert exact_tube([1, 2, 3]).value([-2.5, 0], 1.5) == pytest.approx(2.6)
    many = exact_tube(np.linspace(0, 6, 31))
    assert many.value([1, 0], 1.5) == pytest.approx(-0.4)
    np.testing.assert_allclose(many.arrival_time(), np.maximum(DISTANCE - 0.4, 0), atol=0.05)


def test_a_nominal_control_is_brought_into_its_set():
    result = exact_tube([4])
    with pytest.warns(BigdpWarning, match=r"nominal lies outside .* Ball"):
        np.testing.assert_allclose(result.safe_control([[1, 0]] * 2, [[30, 40], [0.1, 0]]), [[0.6, 0.8], [0.1, 0]])
    with pytest.warns(BigdpWarning, match="nominal lies outside"):
        path = result.trajectory([1, 0], nominal=lambda t, x: [50, 0])
    assert path.arrival == pytest.approx(0.6, abs=0.01)
    assert result.safe_control([1, 0], np.float32([0.6, 0.8])) == pytest.approx([0.6, 0.8])


@pytest.mark.parametrize("step", [None, 0.5])
def test_a_path_ends_at_an_obstacle_that_the_value_ignores(step):
    result = exact_tube(np.linspace(0, 6, 31), obstacle=shapes.box([0.1], [0.4], axes=[0]))
    with pytest.warns(BigdpWarning, match="it ended by: obstacle"):
        path = result.trajectory([-1, 0], step=step)
    assert (path.reason, path.arrival) == ("obstacle", None)
    assert 0.1 < path.states[-1, 0] < 0.1 + (step or 0.05)
    assert result.trajectory([0.25, 0], duration=1).times.tolist() == [0]


def test_a_path_that_cuts_a_corner_arrives_but_warns():
    result = exact_tube(np.linspace(0, 6, 31), obstacle=shapes.ball([0, 0.49], 0.5))
    with pytest.warns(BigdpWarning, match="cuts 0.2. of a cell into the obstacle"):
        assert result.trajectory([-1, 0]).reason == "target"


def test_a_refining_solve_is_announced_and_keeps_to_the_users_limits(tmp_path, capsys, monkeypatch):
    problem = bigdp.Reachability(Walker(), PLANE, GOAL, obstacle=DISC, goal="reach", times=8.0)
    asked, local_resources = [], in_memory.local_resources
    monkeypatch.setattr(in_memory, "local_resources", lambda *limits: asked.append(limits) or local_resources(*limits))
    store = tmp_path / "walk.zarr"
    assert solve(problem, store=store, memory="1GB").trajectory([-2, 0]).refined
    assert asked == [("1GB", 1)] and capsys.readouterr().err == ""

    path = bigdp.open(store, problem, threads=1).trajectory([-2, 0])
    assert path.reason == "target" and "solving again in RAM, with 48 kept times" in capsys.readouterr().err

    with pytest.warns(BigdpWarning, match="Keep more times"):
        assert not bigdp.open(store, problem, memory="100MB").trajectory([-2, 0]).refined
