"""The SLURM job, with stand-ins for `scontrol` and for the solve."""

import os
import signal

import pytest
from cli_samples import ROOT, start, wait_for, write

STOPS_ON_A_SIGNAL = "trap 'sleep 0.2; exit 75' USR1 TERM; touch running; for _ in $(seq 1200); do sleep 0.05; done"


def submit(folder, solve, *arguments):
    for name, body in (("bigdp", f'printf "%s\\n" "$@" > arguments; {solve}'), ("scontrol", 'echo "$@" >> requeued')):
        write(folder, f"#!/bin/sh\n{body}\n", f"bin/{name}").chmod(0o755)
    environment = {"PATH": f"{folder / 'bin'}:{os.environ['PATH']}", "SLURM_JOB_ID": "42"}
    return start([ROOT / "scripts/slurm_solve.sbatch", *arguments], folder, env=environment)


def outcome(job, folder):
    job.communicate(timeout=60)
    return job.returncode, (folder / "requeued").read_text() if (folder / "requeued").exists() else ""


@pytest.mark.parametrize(("code", "calls"), [(0, ""), (1, ""), (2, ""), (75, "requeue 42\n")])
def test_only_an_early_stop_is_requeued(tmp_path, code, calls):
    assert outcome(submit(tmp_path, f"exit {code}", "my car.toml", "--threads", "2"), tmp_path) == (code, calls)
    assert (tmp_path / "arguments").read_text().splitlines() == ["solve", "my car.toml", "--threads", "2"]


@pytest.mark.parametrize(("number", "calls"), [(signal.SIGUSR1, "requeue 42\n"), (signal.SIGTERM, "")])
def test_the_deadline_warning_requeues_but_a_cancellation_does_not(tmp_path, number, calls):
    job = submit(tmp_path, STOPS_ON_A_SIGNAL, "car.toml")
    wait_for((tmp_path / "running").exists, job)
    job.send_signal(number)
    assert outcome(job, tmp_path) == (75, calls)


def test_overwrite_is_refused(tmp_path):
    assert outcome(submit(tmp_path, "exit 0", "car.toml", "--overwrite"), tmp_path) == (2, "")
    assert not (tmp_path / "arguments").exists()
