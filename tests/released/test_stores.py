"""Stores of every format version. The calls that made them must open and resume them, although some name no scheme and
the default schemes have changed."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray
from released_stores import ARCHIVES
from small_machine import same_bits
from store_cases import files_in

import bigdp
from bigdp.store.reader import read_status, verify

PROBLEMS = {name: make for problems in ARCHIVES.values() for name, make in problems.items()}
UNFINISHED = [(name, "unfinished") for name in PROBLEMS] + [("time-to-reach", "unfinished-in-risk")]


@pytest.fixture
def stores(tmp_path):
    for name in ARCHIVES:
        with zipfile.ZipFile(Path(__file__).with_name(name)) as archive:
            archive.extractall(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_finished_store_opens_and_is_not_solved_again(stores, name):
    store = stores / name / "finished"
    before, shown = files_in(store), xarray.open_zarr(store, consolidated=False)["value"].values
    opened = bigdp.open(store, PROBLEMS[name]())
    assert opened.finished and same_bits(opened.values, shown) and verify(store)[1] == []
    assert opened.control([0.9, 0.0])[0] < 0  # towards the target, or the origin
    assert (opened.error_bound is not None) == (name == "value-iteration")
    assert same_bits(bigdp.solve(PROBLEMS[name](), store=store, progress=False).values, shown)
    assert files_in(store) == before


@pytest.mark.parametrize(("name", "label"), UNFINISHED)
def test_an_unfinished_store_resumes_to_the_released_answer(stores, name, label):
    store = stores / name / label
    status = read_status(store)
    assert status["state"] == "stopped" and status["steps_done"] > 0 and verify(store)[1] == []
    result = bigdp.solve(PROBLEMS[name](), store=store, threads=1, progress=False)
    assert read_status(store)["last_run"]["first_step"] == status["steps_done"]
    expected = bigdp.open(stores / name / "finished")
    # Another processor may round differently, and the sweeping solvers agree only to their tolerance.
    closeness = {"reachability": 1e-5, "time_to_reach": 1e-3, "value_iteration": 1e-2}[status["kind"]]
    np.testing.assert_allclose(np.asarray(result.values), np.asarray(expected.values), atol=closeness)
    assert result.converged == expected.converged
    if name == "arrival":
        arrivals = (xarray.open_zarr(stores / name / own, consolidated=False)["arrival"] for own in (label, "finished"))
        np.testing.assert_allclose(*arrivals, atol=closeness)


def test_times_can_be_appended_to_a_store_with_no_scheme_named(stores):
    store, longer = stores / "reachability/finished", PROBLEMS["reachability"]()
    kept = np.asarray(bigdp.open(store).values)
    longer.times = [0.1, 0.2, 0.3]
    values = np.asarray(bigdp.solve(longer, store=store, threads=1, progress=False).values)
    assert same_bits(values[:2], kept) and (values[2] <= 0).sum() > (values[1] <= 0).sum()
