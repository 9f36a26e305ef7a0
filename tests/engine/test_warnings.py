"""Whatever a solve warns of reaches Python, the command's output, the plan and the store."""

import json
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import bigdp
from bigdp.cli.main import main
from bigdp.errors import collecting_warnings, warn
from bigdp.methods.reachability.method import ReachabilityMethod
from bigdp.store.reader import read_status


class Doubtful(bigdp.Reachability):
    doubt = "early"

    def traced(self):
        if self.doubt:
            warn(self.doubt)
            warn(self.doubt)
        return super().traced()


class Drift(bigdp.System):
    def dynamics(self, t, x, u, d):
        return [1.0]


def doubtful():
    return Doubtful(Drift(), bigdp.Grid([-2], [2], [41]), lambda x: abs(x[0]) - 0.5, goal="reach", times=0.2)


@pytest.fixture(autouse=True)
def warning_late(monkeypatch):
    run = ReachabilityMethod.run

    def warning_run(self, plan, context):
        warn("late")
        if context.writer:
            assert "late" in read_status(context.writer.paths.root)["warnings"]  # a kill would not lose it
        run(self, plan, context)

    monkeypatch.setattr(ReachabilityMethod, "run", warning_run)


def messages(function, *arguments, **keywords):
    with pytest.warns(bigdp.BigdpWarning) as caught:
        function(*arguments, **keywords)
    return [str(warning.message) for warning in caught]


def test_each_solve_gives_each_message_once_at_the_callers_line():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for _ in range(2):
            bigdp.solve(doubtful(), threads=1, progress=False)
    caught = [warning for warning in caught if warning.category is bigdp.BigdpWarning]
    assert [str(warning.message) for warning in caught] == ["early", "late"] * 2
    assert {warning.filename for warning in caught} == {__file__}


def test_a_store_keeps_its_warnings(tmp_path):
    problem, store = doubtful(), tmp_path / "s.zarr"
    for _ in range(2):
        assert messages(bigdp.solve, problem, store=store, threads=1, progress=False) == ["early", "late"]
    assert read_status(store)["last_run"]["warnings"] == ["early", "late"]
    assert messages(bigdp.open, store) == messages(bigdp.open, store, problem) == ["early", "late"]
    problem.doubt = None
    assert messages(bigdp.solve, problem, store=store, progress=False) == ["late"]


def test_the_commands_print_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bigdp.cli.solving.load", lambda file, overrides: (doubtful(), {}))
    assert main(["plan", "p.py"]) == 0
    assert capsys.readouterr().out.split()[-2:] == ["warning", "early"]
    assert main(["plan", "p.py", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["warnings"] == ["early"]
    assert main(["solve", "p.py", "--quiet", "--threads", "1"]) == 0
    assert capsys.readouterr().err.splitlines() == ["bigdp: warning: early", "bigdp: warning: late"]
    assert main(["status", "p.zarr"]) == 0
    assert capsys.readouterr().out.split()[-4:] == ["warning", "early", "warning", "late"]


def test_threads_keep_their_warnings_apart():
    together = threading.Barrier(2)

    def collect(message):
        with collecting_warnings(shown=False) as log:
            together.wait()
            warn(message)
            together.wait()
        return log.messages

    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(collect, "ab")) == [["a"], ["b"]]
