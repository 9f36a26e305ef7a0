"""Whole scripts in each generation's style, against the native API."""

import subprocess
import sys
import webbrowser
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from odp_models import Steered, bang, plane

import bigdp
from bigdp.errors import InputError
from bigdp.odp import arrays, run_script
from bigdp.odp import heterocl as hcl
from bigdp.odp.shapes import CylinderShape, ShapeRectangle
from bigdp.odp.sweeps import TTRSolver, solveValueIteration

SCRIPTS = Path(__file__).parent / "scripts"


@pytest.fixture(autouse=True)
def no_browser_and_no_modules_left(monkeypatch):
    monkeypatch.setattr(webbrowser, "open", lambda url: None)
    yield
    for name in [name for name in sys.modules if name.split(".")[0] in ("odp", "heterocl")]:
        del sys.modules[name]


class Chase(bigdp.System):
    controls = disturbances = bigdp.Box(-1, 1)

    def dynamics(self, t, x, u, d):
        return -1 + np.cos(x[2]) + u[0] * x[1], np.sin(x[2]) - u[0] * x[0], d[0] - u[0]


class Car(bigdp.System):
    controls = bigdp.Box(-1, 1)

    def dynamics(self, t, x, u, d):
        return np.cos(x[2]), np.sin(x[2]), u[0]


class Slippery(bigdp.MDP):
    """The goal pays 10 once, which is worth the same as 1 for ever."""

    actions = [[1, 0], [-1, 0], [0, 1], [0, -1]]

    def transition(self, x, a):
        return [(1, x)] if x[0] == 6 and x[1] == 4 else [(0.8, x + np.array(a)), (0.2, x)]

    def reward(self, x, a):
        return 1 if x[0] == 6 and x[1] == 4 else -1


@cache
def native_answers():
    grid = bigdp.Grid([-3, -3, -np.pi], [3, 3, np.pi], [21, 19, 16], periodic=[2])
    target, floor = bigdp.shapes.ball([0, 0], 0.8, axes=[0, 1]), bigdp.Grid([0, 0], [8, 6], [9, 7])
    problems = (
        bigdp.Reachability(Chase(), grid, target, goal="avoid", times=[0, 0.25, 0.5], scheme="eno2"),
        bigdp.TimeToReach(Car(), grid, target, scheme="upwind"),
        bigdp.ValueIteration(Slippery(), floor, discount=0.9, tolerance=1e-6, interpolation="nearest"),
    )
    return [np.asarray(bigdp.solve(problem, progress=False).values) for problem in problems]


@pytest.mark.parametrize("generation", "bcd")
def test_a_script_runs_unchanged_and_matches_the_native_api(generation, tmp_path):
    assert run_script(SCRIPTS / f"generation_{generation}.py", [str(tmp_path)]) == 0
    out, (tube, ttr, values) = np.load(tmp_path / "out.npz"), native_answers()
    difference = abs(out["tube"] - np.moveaxis(tube[::-1], 0, -1))
    assert np.quantile(difference, 0.99) < 1e-5 and difference.max() < 5e-3  # rounding can tip an ENO tie
    np.testing.assert_allclose(out["slope"][1:-1], np.gradient(out["tube"][..., 0], 0.3, axis=0)[1:-1], atol=1e-5)
    np.testing.assert_allclose(out["ttr"], np.where(np.isinf(ttr), 1000, ttr), atol=1e-4)
    np.testing.assert_allclose(out["values"], values, atol=1e-3)
    assert "Plotly.newPlot" in (tmp_path / "set.html").read_text()


def test_time_to_reach_round_an_obstacle_whoever_minimises():
    class Carried:
        def opt_ctrl(self, t, state, spat_deriv):
            return (bang(-spat_deriv[0], -0.5, 0.5),)

        def opt_dstb(self, t, state, spat_deriv):
            return (bang(spat_deriv[0], -1, 1),)

        def dynamics(self, t, state, uOpt, dOpt):
            return uOpt[0] + dOpt[0] + t, 0

    grid = plane((41, 5))
    target, wall = CylinderShape(grid, [1], [0], 0.501), ShapeRectangle(grid, [1.25, -9], [1.45, 9])
    before = target.copy()
    for model, speed in ((Steered(lambda t, x, p: (bang(p[0], -2, 2), 0)), 2), (Carried(), 0.5)):
        times = TTRSolver(model, grid, [target, wall], 1e-5, False)
        np.testing.assert_allclose(times[:33], np.maximum(target[:33], 0) / speed, atol=0.02)
        assert times.dtype == np.float32 and (times[33:] == 1000).all() and np.array_equal(target, before)


def test_the_sweeping_solvers_take_a_store(tmp_path, monkeypatch):
    class Paid:
        def transition(self, sVals, u):
            return hcl.compute((1, 3), lambda i, j: 0)

        def reward(self, sVals, u):
            return sVals[0] * u

    monkeypatch.setattr(arrays, "PLAIN_NODES", 10)
    grid, model = plane((5, 4)), Steered(lambda t, x, p: (bang(p[0], 0, 2), 0))
    times = TTRSolver(model, grid, CylinderShape(grid, [1], [1], 0), 1e-5, store=tmp_path / "times.zarr")
    values = solveValueIteration(Paid(), grid, [-1, 2], gamma=1, store=tmp_path / "values.zarr")
    assert times[:, 1] == pytest.approx([1.5, 1, 0.5, 0, 1000], abs=1e-4) and list(values[:, 2]) == [2, 1, 0, 2, 4]
    assert np.isinf(bigdp.open(tmp_path / "times.zarr").values[-1, 0]) and values.built is None


def test_probabilities_must_sum_to_one_or_zero():
    class Leaky:
        def transition(self, sVals, u):
            return hcl.compute((1, 3), lambda i, j: 0.5)

        def reward(self, sVals, u):
            return 1

    with pytest.raises(InputError, match="sum"):
        solveValueIteration(Leaky(), plane((4, 4)), [0, 1])


@pytest.mark.parametrize(
    ("source", "code", "message"),
    [
        ("import sys, beside; sys.exit(len(sys.argv) + beside.N)", 7, ""),
        ("raise KeyError('mine')", 1, "KeyError: 'mine'"),
        ("import heterocl as hcl\nhcl.placeholder((1,))", 2, "script.py:2: hcl.placeholder is not supported"),
        ("import odp.valueIteration", 1, "No module named 'odp.valueIteration'"),
        ("import bigdp; raise bigdp.Stopped('out of time')", 75, "out of time"),
    ],
)
def test_exit_codes(source, code, message, tmp_path, capsys):
    (tmp_path / "beside.py").write_text("N = 4")
    (tmp_path / "script.py").write_text(source)
    argv = sys.argv[:]
    assert run_script(tmp_path / "script.py", ["a", "--b"]) == code
    assert message in capsys.readouterr().err and sys.argv == argv
    assert run_script(tmp_path / "missing.py", []) == 2


def test_install_and_the_command(tmp_path):
    source = (
        "import bigdp, importlib.util as u, sys; assert not u.find_spec('odp') and 'bigdp.odp' not in sys.modules; "
        "bigdp.odp.install(); bigdp.odp.install(); from odp.dynamics.Humannoid6D_sys1 import *; print(Humanoid_6D.J)"
    )
    (tmp_path / "script.py").write_text("import sys, heterocl, odp.solver; print(sys.argv[1:])")
    for arguments, output in (
        (["-c", source], "0.125"),
        (["-m", "bigdp", "odp", "script.py", "--n", "3"], "['--n', '3']"),
    ):
        done = subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert (done.returncode, done.stdout.strip()) == (0, output), done.stderr


def test_the_two_styles_in_the_docs_agree():
    page, names = (Path(__file__).parents[2] / "docs" / "optimized-dp.md").read_text(), {}
    bigdp.odp.install()
    exec("".join(block.split("```")[0] for block in page.split("```python")[1:]), names)
    assert np.quantile(abs(names["old"] - names["new"]), 0.99) < 1e-5 and names["old"].min() < 0
