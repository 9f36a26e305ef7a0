"""The SLURM job, with stand-ins for `scontrol` and for the solve."""

import os
import signal
import sys

import pytest
from cli_samples import ROOT, start, wait_for, write

STOPS_ON_A_SIGNAL = "trap 'sleep 0.2; exit 75' USR1 TERM; touch running; for _ in $(seq 1200); do sleep 0.05; done"


def submit(folder, solve, *arguments, **variables):
    stand_ins = {
        "bigdp": f'printf "%s\\n" "$@" > arguments; {solve}',
        "scontrol": 'echo "$@" >> requeued',
        "squeue": '[ "$SLURM_TIME_FORMAT" = %s ] && echo 2000000000',
    }
    for name, body in stand_ins.items():
        write(folder, f"#!/bin/sh\n{body}\n", f"bin/{name}").chmod(0o755)
    environment = {**os.environ, "PATH": f"{folder / 'bin'}:{os.environ['PATH']}", "SLURM_JOB_ID": "42", **variables}
    environment["BIGDP"] = str(folder / "bin/bigdp")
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


def test_in_a_job_array_only_the_task_is_requeued(tmp_path):
    job = submit(tmp_path, "exit 75", "car.toml", SLURM_ARRAY_JOB_ID="42", SLURM_ARRAY_TASK_ID="0")
    assert outcome(job, tmp_path) == (75, "requeue 42_0\n")


@pytest.mark.parametrize(("variables", "end"), [({}, "2000000000"), ({"SLURM_JOB_END_TIME": "1234"}, "1234")])
def test_the_solve_learns_when_the_job_ends(tmp_path, variables, end):
    outcome(submit(tmp_path, "echo $SLURM_JOB_END_TIME > end", "car.toml", **variables), tmp_path)
    assert (tmp_path / "end").read_text().strip() == end


def test_a_job_that_saved_nothing_is_not_requeued(tmp_path):
    arguments = [ROOT / "configs/air3d.toml", "--set", "grid.shape=30", "problem.scheme=upwind1", "--max-time", "0"]
    job = submit(tmp_path, f'exec "{sys.executable}" -m bigdp "$@" 2> log', *arguments, BIGDP_MACHINE="disk_write=1kB")
    assert outcome(job, tmp_path) == (1, "") and "Nothing new was saved" in (tmp_path / "log").read_text()


@pytest.mark.parametrize(("number", "code"), [(signal.SIGUSR1, 1), (signal.SIGTERM, 75)])
def test_a_job_that_is_warned_while_it_loads_its_problem_is_not_requeued(tmp_path, number, code):
    write(tmp_path, "import pathlib, time\npathlib.Path('running').touch()\ntime.sleep(60)\n", "slow.py")
    job = submit(tmp_path, f'exec "{sys.executable}" -m bigdp "$@"', "slow.py")
    wait_for((tmp_path / "running").exists, job)
    job.send_signal(number)
    assert outcome(job, tmp_path) == (code, "")
