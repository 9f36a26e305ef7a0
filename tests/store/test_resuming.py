"""The same call again: with other resources, with later times, with overwrite; and what others see meanwhile."""

import json
import os
import re
import sys
import warnings
from datetime import datetime

import numpy as np
import pytest
import store_cases as cases
import xarray
import zarr
from small_machine import same_bits

import bigdp
from bigdp.engine.context import RunContext
from bigdp.errors import StoreError
from bigdp.store.reader import read_status, verify


@pytest.fixture
def store(monkeypatch, tmp_path):
    cases.shrink(monkeypatch)
    return tmp_path / "new" / "folders" / "s.zarr"


def first_step(store):
    return read_status(store)["last_run"]["first_step"]


@pytest.mark.parametrize("modes", [cases.MODES, cases.MODES[::-1]])
def test_each_resume_may_have_another_budget_and_thread_count(monkeypatch, store, modes):
    for steps, mode in enumerate(modes, 1):
        cases.stop_at(monkeypatch, steps, cases.problem(), store, mode)
        assert first_step(store) == steps - 1
    monkeypatch.undo()  # nor need the chunks be the ones that this release would choose
    result = bigdp.solve(cases.problem(), store=store, threads=3, progress=False)
    assert first_step(store) == 3 and result.steps == 4
    assert same_bits(result.values, cases.uninterrupted(cases.problem()))


def test_a_finished_store_is_returned_untouched(store):
    cases.solve(cases.problem(), store)
    before = cases.files_in(store)
    assert cases.solve(cases.problem(), store, memory=1).steps == 4
    assert cases.files_in(store) == before
    assert sorted(os.listdir(store / "_bigdp")) == ["lock", "record.json", "run.json", "zarr.json"]


@pytest.mark.parametrize("mode", cases.MODES)
@pytest.mark.parametrize("tolerance", [None, 100])
def test_appended_times_continue_a_solve(store, mode, tolerance):
    times = [0, 0.03, 0.05, 0.051, 0.1]
    for count in (1, 3, 5):
        done = read_status(store)["steps_done"] if store.exists() else 0
        given = cases.problem(times[:count], tolerance=tolerance)
        result = cases.solve(given, store, mode, **({"memory": cases.budget(mode) + 1024} if tolerance else {}))
        assert first_step(store) == done and same_bits(result.values, cases.uninterrupted(given))
        shown = xarray.open_zarr(store, consolidated=False)["value"]
        assert list(shown.time) == times[:count] and same_bits(shown.values, result.values)
    assert result.converged == bool(tolerance) and verify(store) == (40, [])


def test_times_can_be_appended_to_an_unfinished_solve(monkeypatch, store):
    cases.stop_at(monkeypatch, 1, cases.problem(cases.TIMES[:1]), store)
    assert same_bits(cases.solve(cases.problem(), store).values, cases.uninterrupted(cases.problem()))


def test_an_overwrite_that_was_cut_short_resumes_and_any_other_starts_afresh(monkeypatch, store):
    cases.stop_at(monkeypatch, 1, cases.problem(), store)
    for steps, start in ((2, 0), (3, 2)):
        cases.stop_at(monkeypatch, steps, cases.problem(), store, overwrite=True)
        assert first_step(store) == start
    (store / "value/c.0.0.0").write_bytes(bytes(384))  # its message advises overwrite, which must then work
    for _ in range(2):
        result = cases.solve(cases.problem(), store, overwrite=True)
        assert first_step(store) == 0 and same_bits(result.values, cases.uninterrupted(cases.problem()))


@pytest.mark.parametrize("mode", cases.MODES[:2])
def test_finished_times_can_be_read_during_a_run_but_xarray_sees_no_values(monkeypatch, store, mode):
    expected, commit, seen = cases.uninterrupted(cases.problem()), RunContext.commit, []

    def commit_and_look(job, *arguments):
        commit(job, *arguments)
        status = read_status(store)
        seen.append((status["state"], status["steps_done"], len(status["times_done"])))
        with warnings.catch_warnings(action="ignore"):
            assert "value" not in xarray.open_zarr(store, consolidated=False)
        assert verify(store)[1] == []
        if not job.kept:
            with pytest.raises(StoreError, match="unfinished"):
                bigdp.open(store)
            return
        with pytest.warns(UserWarning, match="unfinished"):
            partial = bigdp.open(store)
        assert not partial.finished and same_bits(partial.values, expected[: job.kept])

    monkeypatch.setattr(RunContext, "commit", commit_and_look)
    cases.solve(cases.problem(), store, mode)
    assert seen == [("running", 1, 0), ("running", 2, 1), ("running", 3, 1), ("running", 4, 2)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("names", [("x", "v"), ("../up", "a/b"), ("X", "x"), ("Time", "zarr.json"), ("_bigdp", ".."),
                                   ("θ dot", "</script>"), ("_axis1", "__x"), ("é" * 100, "c.0")])  # fmt: skip
def test_xarray_and_zarr_open_a_finished_store_without_a_warning(store, names):
    given = cases.problem(names=names)
    expected = np.asarray(cases.solve(given, store).values)
    value = xarray.open_zarr(store, consolidated=False)["value"]
    assert value.dims == ("time", *names) and same_bits(value.values, expected)
    for name, axis in zip(names, given.grid.axes):
        assert [same_bits(found, axis) for found in value.coords.values() if found.dims == (name,)] == [True]
    group = zarr.open_group(store, mode="r")
    assert same_bits(dict(group.members())["value"][:], expected) and group.attrs["format_version"] == 2
    assert os.listdir(store.parent) == [store.name]


@pytest.mark.filterwarnings("ignore")
def test_consolidated_metadata_does_not_outlive_the_times_it_describes(monkeypatch, store):
    cases.solve(cases.problem(cases.TIMES[:1]), store)
    zarr.consolidate_metadata(store)
    cases.stop_at(monkeypatch, 3, cases.problem(), store)
    assert "value" not in xarray.open_zarr(store)
    cases.solve(cases.problem(), store)
    assert list(xarray.open_zarr(store)["value"].time) == list(cases.TIMES)


def test_without_a_terminal_there_are_timestamped_lines_and_a_record(monkeypatch, store, capsys):
    cases.stop_at(monkeypatch, 1, cases.problem(), store, progress=None)
    cases.solve(cases.problem(), store, progress=None)
    output = capsys.readouterr()
    assert output.out == "" and "\r" not in output.err
    assert all(datetime.fromisoformat(line.split()[0]).tzinfo for line in output.err.splitlines())
    assert re.search(r"1 steps? safe on disk.*resuming from step 1.*node-steps/s.*finished 4 steps", output.err, re.S)
    run = json.loads((store / "_bigdp/run.json").read_text())
    assert (run["outcome"], run["first_step"], run["last_step"], run["settings"]["threads"]) == ("finished", 1, 4, 1)
    assert run["versions"]["numpy"] == np.__version__ and run["reason"] == "every time was reached"
    assert 0 < run["timings"]["checkpoint_seconds"] < run["timings"]["seconds"]


def test_a_log_that_cannot_be_written_does_not_end_the_solve(monkeypatch, store):
    class FullLog:
        def isatty(self):
            return False

        def write(self, text):
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(sys, "stderr", FullLog())
    assert cases.solve(cases.problem(), store, progress=None).steps == 4
