"""A solve in RAM whose checkpoint is slow, in a stand-in for a SLURM job. Its clock is simulated."""

import signal
import threading
from types import SimpleNamespace

import pytest
import store_cases as cases
from small_machine import same_bits

from bigdp.engine import checkpoint_timer, context, stop_policy
from bigdp.engine.progress import Progress
from bigdp.engine.stepping import resident
from bigdp.errors import Stopped
from bigdp.store.chunks import ChunkFiles
from bigdp.store.reader import read_status

NOW, STEP_SECONDS, CHECKPOINT_SECONDS = 1_800_000_000, 10, 80
PROBLEM = cases.problem([1.5], scheme="eno2", tolerance=1e-9)  # the tolerance makes each step a pass
pytestmark = pytest.mark.filterwarnings("ignore:tolerance was not met")


@pytest.fixture
def job(monkeypatch, tmp_path):
    """`run(seconds, signals)` solves in a job of that length, sending signals at those times."""
    cases.shrink(monkeypatch)
    monkeypatch.setenv("BIGDP_MACHINE", f"disk_read=3GB, disk_write={8 * cases.CHUNK_BYTES // CHECKPOINT_SECONDS}")
    state, write, lock = SimpleNamespace(now=0.0, steps=None, signals={}), ChunkFiles.write, threading.Lock()
    for module in (checkpoint_timer, context, resident, stop_policy):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: state.now, time=lambda: NOW + state.now))

    def step(progress, done, note=""):
        state.now += STEP_SECONDS * (done - (int(done) if state.steps is None else state.steps))
        state.steps = done
        for due in [due for due in state.signals if due <= state.now]:
            signal.raise_signal(state.signals.pop(due))

    def slow_write(files, *arguments, **options):
        with lock:
            state.now += CHECKPOINT_SECONDS / 8
        return write(files, *arguments, **options)

    monkeypatch.setattr(Progress, "update", step)
    monkeypatch.setattr(ChunkFiles, "write", slow_write)

    def run(seconds, signals=()):
        state.now, state.steps, state.signals = 0.0, None, dict(signals)
        monkeypatch.setenv("SLURM_JOB_END_TIME", "" if seconds is None else str(NOW + seconds))
        return cases.solve(PROBLEM, tmp_path / "s.zarr", checkpoint_every=None)

    return SimpleNamespace(run=run, state=state, steps_done=lambda: read_status(tmp_path / "s.zarr")["steps_done"])


def test_jobs_shorter_than_the_checkpoint_interval_each_save_in_time(job):
    done = [0]
    while True:
        try:
            result = job.run(400)
            break
        except Stopped as stop:
            assert "end of the SLURM job" in str(stop) and "Nothing new" not in str(stop) and job.state.now < 400
        done.append(job.steps_done())
        assert done[-1] - done[-2] >= 15
    assert len(done) > 2 and same_bits(result.values, cases.uninterrupted(PROBLEM))


@pytest.mark.parametrize("seconds", [None, 5000])
def test_a_warning_is_used_for_a_checkpoint_however_slow(job, seconds):
    with pytest.raises(Stopped, match="SIGUSR1"):
        job.run(seconds, {45: signal.SIGUSR1})
    assert job.steps_done() in (5, 6)


@pytest.mark.parametrize("signals", [{45: signal.SIGTERM}, {45: signal.SIGTERM, 46: signal.SIGUSR1}])
def test_a_cancellation_still_ends_the_solve_at_once(job, signals):
    with pytest.raises(Stopped, match="SIGTERM"):
        job.run(5000, signals)
    assert job.steps_done() == 0 and job.state.now <= 45 + STEP_SECONDS


def test_the_end_of_a_former_job_is_ignored(job):
    assert job.run(-100).finished
