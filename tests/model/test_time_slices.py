"""Targets and obstacles that are arrays over time."""

import dask.array
import numpy as np
import pytest
import store_cases as cases
import xarray
import zarr
from small_machine import budget_range, same_bits

import bigdp
from bigdp.errors import InputError

TIMES = (0.0, 0.04, 0.08, 0.12)


class Runner(bigdp.System):
    controls = bigdp.Box([-1], [1])

    def dynamics(self, t, x, u, d):
        return u


def test_a_target_that_comes_and_goes_against_the_exact_set():
    """The target is x <= 1 for durations from 0.5 to 1, and is otherwise far away."""
    grid, times = bigdp.Grid([0], [4], [81]), [0.0, 0.5, 1.0, 1.5]
    x = grid.axes[0]
    target = np.array([x + 5, x + 5, x - 1, x + 5])
    result = bigdp.solve(bigdp.Reachability(Runner(), grid, target, goal="reach", times=times, max_step=0.01))
    values = np.asarray(result.values)
    assert (values[:2] > 0).all()
    np.testing.assert_allclose(values[2:, 30:], [x[30:] - 1.5, x[30:] - 2], atol=0.011)
    path = result.trajectory([1.8])
    assert path.states[-1, 0] == pytest.approx(1, abs=0.05) and path.times[-1] == pytest.approx(0.8, abs=0.05)


def test_every_kind_of_array_gives_the_same_in_ram_and_streamed(tmp_path, monkeypatch):
    cases.shrink(monkeypatch)
    target, obstacle = np.random.default_rng(0).normal(size=(2, len(TIMES), 16, 48))
    obstacle = obstacle[:, :, :1] + 1
    expected = cases.uninterrupted(cases.problem(TIMES, target=target, obstacle=obstacle))
    assert (expected >= -obstacle.astype(np.float32)).all()
    assert (expected <= np.maximum(target, -obstacle).astype(np.float32)).all()
    np.save(tmp_path / "target.npy", target)
    labelled = xarray.DataArray(target, {"time": list(TIMES)}, ("time", "x", "v")).transpose("v", "time", "x")
    stored = zarr.create_array(tmp_path / "target.zarr", data=target, chunks=(1, 8, 48))
    obstacle = xarray.DataArray(obstacle[..., 0], dims=("time", "x"))
    for array in (np.load(tmp_path / "target.npy", mmap_mode="r"), labelled, stored, dask.array.from_array(target)):
        assert same_bits(cases.uninterrupted(cases.problem(TIMES, target=array, obstacle=obstacle)), expected)
    given = cases.problem(TIMES, target=stored, obstacle=obstacle)
    least, resident = budget_range(given)
    cases.stop_at(monkeypatch, 3, given, tmp_path / "s", memory=least)
    assert same_bits(cases.solve(given, tmp_path / "s", memory=resident).values, expected)


@pytest.mark.parametrize(
    "arguments, words",
    [({"target": np.zeros((3, 16, 48))}, "3 slices in time, but times has 4"),
     ({"initial": np.zeros((4, 16, 48))}, "only the target or obstacle"),
     ({"obstacle": xarray.DataArray(np.zeros((4, 16)), {"time": range(4)}, ("time", "x"))}, "time coordinates")],
)  # fmt: skip
def test_slices_that_do_not_match_the_times_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        cases.problem(TIMES, **arguments)
