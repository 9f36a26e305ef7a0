"""The subcommands, their output and their exit codes."""

import json
import signal
import socket
from pathlib import Path

import numpy as np
import pytest
from cli_samples import COMMAND, CONFIG, ROOT, start, wait_for, write

import bigdp
from bigdp.cli import scheduler
from bigdp.cli.config import load
from bigdp.cli.main import main
from bigdp.store.reader import read_status

ENDLESS = ["--set", "problem.times=[20000]"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command in a folder that holds air.toml; gives the exit code, the output and the errors."""
    monkeypatch.chdir(write(tmp_path).parent)
    return lambda *words: (main(words), *capsys.readouterr())


def test_solve_gives_the_python_answer_and_says_where(run, tmp_path):
    code, out, err = run("solve", "air.toml")
    assert code == 0 and str(tmp_path / "air.zarr") in out and "finished" in err
    expected = bigdp.solve(load("air.toml").problem, progress=False)
    assert np.array_equal(bigdp.open("air.zarr").values[:], expected.values[:])

    status = json.loads(run("status", "air.zarr", "--json")[1])
    assert (status["state"], status["steps_done"]) == ("finished", expected.steps)
    assert "2 of 2" in run("status", "air.zarr")[1]
    assert json.loads(run("plan", "air.toml", "--json")[1])["steps"] == expected.steps


def test_flags_win_over_the_file(run, tmp_path):
    write(tmp_path, CONFIG + '[run]\nstore = "file.zarr"\nmemory = "1MB"\nthreads = 1\ncheckpoint_every = 7')
    code, _, err = run(
        "solve", "--set", "grid.shape=20", "air.toml", "--store", "b.zarr", "--memory", "8 gb", "--quiet"
    )
    assert (code, err) == (0, "") and not Path("file.zarr").exists()
    settings = read_status("b.zarr")["last_run"]["settings"]
    assert (settings["memory"], settings["threads"], settings["checkpoint_every"]) == (8 * 10**9, 1, 7)


def test_another_problem_is_refused_until_overwritten(run):
    changed = ["solve", "air.toml", "--set", "problem.times=0.25"]
    assert run("solve", "air.toml")[0] == 0
    code, _, err = run(*changed)
    assert code == 2 and "--overwrite" in err and bigdp.open("air.zarr").times[-1] == 1.5
    assert run(*changed, "--overwrite")[0] == 0 and bigdp.open("air.zarr").times[-1] == 0.25


def test_verify_names_a_damaged_chunk(run):
    run("solve", "air.toml")
    assert run("verify", "air.zarr")[0] == 0
    chunk = next(path for path in Path("air.zarr/value").rglob("*") if path.is_file() and path.suffix != ".json")
    chunk.write_bytes(bytes([chunk.read_bytes()[0] ^ 1]) + chunk.read_bytes()[1:])
    code, _, err = run("verify", "air.zarr")
    assert code == 1 and chunk.name in err


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ("solve", "PROBLEM is missing"),
        ("solve absent.toml", "absent.toml: cannot read"),
        ("solve game8d", "bigdp example game8d"),
        ("solve .", "folder"),
        ("solve air.toml --memory lots", "--memory is 'lots'"),
        ("solve air.toml --memory 1MB", "smallest budget"),
        ("solve air.toml --threads 0", "--threads is 0"),
        ("solve air.toml --max-time soon", "--max-time is 'soon'"),
        ("solve air.toml --store air.toml --overwrite", "not a bigdp store"),
        ("solve air.toml --set system.name=car4d", "air.toml: Cannot trace Car4D.dynamics"),
        ("solve air.toml --scheduler tcp://127.0.0.1:port", "must be a Dask address"),
        ("solve air.toml --speed", "unrecognized"),
        ("plan air.toml --workers 0", "--workers is 0"),
        ("status absent.zarr", "does not exist"),
        ("verify .", "not a bigdp store"),
        ("example air3", "Did you mean 'air3d'"),
        ("example air3d --out air.toml", "File exists"),
    ],
)
def test_bad_input_exits_2_and_touches_nothing(run, tmp_path, words, phrase):
    code, out, err = run(*words.split())
    assert (code, out) == (2, "") and phrase in err
    assert [path.read_text() for path in tmp_path.iterdir()] == [CONFIG]


def test_plan_touches_nothing(run, tmp_path):
    words = ["plan", str(ROOT / "configs/game8d.toml"), "--set", "grid.shape=20", "--memory", "8GB", "--workers", "4"]
    figures = json.loads(run(*words, "--json")[1])
    assert (figures["nodes"], figures["workers"]) == (20**8, 4) and figures["memory"] <= 8e9
    assert "peak RAM" in run("plan", "air.toml")[1]
    assert [path.name for path in tmp_path.iterdir()] == ["air.toml"]


def test_every_listed_config_can_be_written_out(run):
    names = [line.split()[0] for line in run("list")[1].splitlines()]
    assert names == sorted(path.stem for path in (ROOT / "configs").glob("*.toml"))
    assert run("example", "Game8D", "--out", "mine.toml")[0] == 0
    assert Path("mine.toml").read_text() == run("example", "game8d")[1] == (ROOT / "configs/game8d.toml").read_text()


def test_an_absent_scheduler_is_one_clear_error(run, monkeypatch):
    monkeypatch.setattr(scheduler, "CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        code, _, err = run("solve", "air.toml", "--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert code == 1 and "Cannot connect to a Dask scheduler" in err and not Path("air.zarr").exists()


def test_a_time_limit_exits_75(run):
    code, out, err = run("solve", "air.toml", *ENDLESS, "--max-time", "0.5s")
    assert (code, out) == (75, "") and "time limit" in err
    assert read_status("air.zarr")["state"] == "stopped" and "unfinished" in run("verify", "air.zarr")[1]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
def test_a_signal_while_loading_exits_75(tmp_path, number):
    slow = "import time\nopen('loading', 'w').close()\nfor _ in range(1200):\n try: time.sleep(0.1)\n except: pass"
    with start([*COMMAND, "solve", write(tmp_path, slow, "slow.py")], tmp_path) as process:
        wait_for((tmp_path / "loading").exists, process)
        process.send_signal(number)
        assert number.name in process.communicate(timeout=60)[1] and process.returncode == 75


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_while_stepping_exits_75_and_keeps_the_work(tmp_path, number):
    store = tmp_path / "air.zarr"
    with start([*COMMAND, "solve", write(tmp_path), *ENDLESS, "--checkpoint-every", "0.1"], tmp_path) as process:
        wait_for(lambda: (store / "_bigdp/run.json").exists() and read_status(store)["steps_done"], process)
        assert read_status(store)["state"] == "running"
        process.send_signal(number)
        err = process.communicate(timeout=60)[1]
    assert process.returncode == 75 and "resume" in err and "Traceback" not in err
    assert read_status(store)["state"] == "stopped" and read_status(store)["steps_done"] > 0


def test_a_cluster_gives_the_same_answer(run):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 1, "threads_per_worker": 1}
    with LocalCluster(**options) as cluster:
        assert run("solve", "air.toml", "--set", "problem.times=0.1", "--scheduler", cluster.scheduler_address)[0] == 0
    assert run("solve", "air.toml", "--set", "problem.times=0.1", "--store", "alone.zarr")[0] == 0
    assert np.array_equal(bigdp.open("air.zarr").values[:], bigdp.open("alone.zarr").values[:])
    assert read_status("air.zarr")["last_run"]["plan"]["streamed"]


def test_odp_passes_on_the_arguments_and_the_exit_code(tmp_path):
    script = write(tmp_path, "import sys, heterocl\nprint(sys.argv[1:])\nsys.exit(7)", "old.py")
    with start([*COMMAND, "odp", script, "--help", "a b"], tmp_path) as process:
        assert (process.communicate(timeout=60)[0], process.returncode) == ("['--help', 'a b']\n", 7)
