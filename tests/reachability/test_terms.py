"""Sources, running costs, after_step, frozen tubes, sets that vary and mode axes, against known answers."""

import math

import hj_reachability as hj
import numpy as np
import pytest
from small_machine import budget_range, same_bits, shrink

import bigdp
from bigdp.cli.config import load

LINE = bigdp.Grid([-2], [2], 201)
(X,) = LINE.axes
INNER = abs(X) < 1.2
both_methods = pytest.mark.parametrize("scheme", ["eno2", "split"])
pytestmark = pytest.mark.filterwarnings("error::bigdp.BigdpWarning")


def system(rates, controls=None, disturbances=None):
    members = {"controls": controls, "disturbances": disturbances, "dynamics": lambda self, t, x, u, d: rates(x, u, d)}
    return type("Model", (bigdp.System,), members)()


def solved(model, target, grid=LINE, goal="reach", **options):
    return bigdp.solve(bigdp.Reachability(model, grid, target, goal=goal, **options), threads=1, progress=False)


STILL = system(lambda x, u, d: (0,))
DRIFT = system(lambda x, u, d: (0.5,))


@both_methods
def test_a_scalar_riccati_equation(scheme):
    """x' = u + d / 2 with the cost x^2 + u^2 - d^2, so V = P x^2 with P' = 1 - 3 P^2 / 4."""
    game = system(lambda x, u, d: (u[0] + d[0] / 2,), bigdp.Box(-2, 2), bigdp.Box(-1, 1))
    options = {"running_cost": lambda t, x, u, d: x[0] ** 2 + u[0] ** 2 - d[0] ** 2, "tube": False, "scheme": scheme}
    result = solved(game, lambda x: 0.2 * x[0] ** 2, times=1, **options)
    root = math.sqrt(0.75)
    gain = math.tanh(root + math.atanh(0.2 * root)) / root
    np.testing.assert_allclose(result.values[-1][INNER], gain * X[INNER] ** 2, atol=2e-3)
    assert result.control([0.5]) == pytest.approx([-0.5 * gain], abs=2e-3)
    assert result.disturbance([0.5]) == pytest.approx([0.25 * gain], abs=2e-3)
    with pytest.warns(bigdp.BigdpWarning, match="safety filter does not apply"):
        result.safe_control([0.5], [0.0])


SOURCES = {
    "a discount": (DRIFT, lambda t, x, v: -0.5 * v, math.exp(-0.5) * (X + 3.5)),
    "growth at rest": (STILL, lambda t, x, v: 2 * v, math.exp(2) * (X + 3)),
    "a stiff pull": (DRIFT, lambda t, x, v: -400 * (v - x[0]), X + 0.5 / 400),
    "a stiff spot": (STILL, lambda t, x, v: -300 * v if abs(x[0]) < 0.01 else 0, np.where(abs(X) < 0.01, 0, X + 3)),
    "a cube": (STILL, lambda t, x, v: -4 * v**3, (8 + (X + 3) ** -2) ** -0.5),
    "a square that grows": (STILL, lambda t, x, v: 0.15 * v * v, 1 / (1 / (X + 3) - 0.15)),
    "one that varies in time": (STILL, lambda t, x, v: t * v, math.exp(-0.5) * (X + 3)),
    "a brisk income": (STILL, lambda t, x, v: np.cos(9 * t), X + 3 + math.sin(9) / 9),
}


@pytest.mark.parametrize(("name", "scheme"), [*((name, "split") for name in SOURCES), ("a stiff pull", "eno2")])
def test_a_source_is_followed_however_slow_the_dynamics(name, scheme):
    model, source, exact = SOURCES[name]
    result = solved(model, lambda x: x[0] + 3, times=1, tube=False, source=source, scheme=scheme)
    np.testing.assert_allclose(result.values[-1][INNER], exact[INNER], rtol=2e-3, atol=2e-3)


def test_a_source_that_blows_up_is_refused():
    with pytest.raises(bigdp.BigdpError, match="to infinity"):
        solved(STILL, lambda x: x[0] + 3, times=1, tube=False, source=lambda t, x, v: v * v)


@both_methods
def test_after_step_comes_last_and_sees_the_end_of_the_step(scheme):
    options = {"obstacle": bigdp.shapes.above(0, 1), "after_step": lambda t, x, v: min(v, 0.5 + t), "scheme": scheme}
    result = solved(STILL, lambda x: x[0] - 0.2, times=[0.25, 1], **options)
    np.testing.assert_allclose(result.values[:], [np.minimum(X - 0.2, top) for top in (0.25, -0.5)], atol=1e-6)


@pytest.mark.parametrize("scheme", ["weno5", "split"])
def test_a_frozen_tube_is_hj_reachabilitys(scheme):
    grid = bigdp.Grid([-20, -20, 0], [20, 20, 2 * math.pi], 51, periodic=[2])
    disc = bigdp.shapes.ball([0, 0], 5, axes=[0, 1])
    values = solved(bigdp.systems.Air3D(5, 5), disc, grid, "avoid", times=2, tube="freeze", scheme=scheme).values[-1]
    assert (values < 0).sum() == pytest.approx(11_201, rel=0.001 if scheme == "weno5" else 0.03)


def test_a_frozen_tube_with_a_source_agrees_with_hj_reachability():
    class Discounted(hj.systems.Air3d):
        def hamiltonian(self, state, time, value, gradient):
            return super().hamiltonian(state, time, value, gradient) + 0.5 * value

    grid = bigdp.Grid([-4, -4, 0], [4, 4, 2 * math.pi], [21, 20, 16], periodic=[2])
    box = hj.sets.Box(np.array(grid.lower), np.array(grid.upper))
    lattice = hj.Grid.from_lattice_parameters_and_boundary_conditions(box, grid.shape, periodic_dims=2)
    target = np.hypot(lattice.states[..., 0], lattice.states[..., 1]) - 1.5
    settings = hj.SolverSettings.with_accuracy("medium", hamiltonian_postprocessor=hj.solver.backwards_reachable_tube)
    expected = hj.step(settings, Discounted(1.0, 1.0), lattice, 0.0, target, -0.5, progress_bar=False)
    options = {"tube": "freeze", "source": lambda t, x, v: 0.5 * v, "scheme": "eno2"}
    result = solved(bigdp.systems.Air3D(), np.asarray(target), grid, "avoid", times=0.5, **options)
    assert abs(expected - target).max() > 0.3
    assert np.quantile(abs(result.values[-1] - expected), 0.99) < 2e-4


def test_a_frozen_tube_says_that_it_cannot_follow_a_target():
    problem = bigdp.Reachability(DRIFT, LINE, lambda t, x: x[0] - t, goal="reach", times=1, tube="freeze")
    with pytest.warns(bigdp.BigdpWarning, match="only at time 0"):
        problem.traced()


class Fading(bigdp.System):
    """x' = u up to (3 - x) / 2, which covers the way from x to 1 in the time 2 log((3 - x) / 2)."""

    def controls(self, t, x):
        return bigdp.Box(0, (3 - x[0]) / 2)

    def dynamics(self, t, x, u, d):
        return u


def test_a_bound_that_depends_on_the_state_gives_inputs_in_real_units():
    result = solved(Fading(), bigdp.shapes.above(0, 1), times=[0.5, 1, 1.5])
    np.testing.assert_allclose(result.values[1][X < 0.5], ((3 - X) * math.exp(-0.5) - 2)[X < 0.5], atol=2e-3)
    np.testing.assert_allclose(result.control([[-1], [0]]), [[2], [1.5]])
    path = result.trajectory([-1], refine=False)
    assert path.arrival == pytest.approx(2 * math.log(2), rel=0.01)
    np.testing.assert_allclose(path.controls, (3 - path.states) / 2)
    with pytest.warns(bigdp.BigdpWarning, match="nominal lies outside the system's controls at that state"):
        np.testing.assert_allclose(result.safe_control([[-0.6], [0]], [1.7]), [[1.7], [1.5]])
    with pytest.warns(bigdp.BigdpWarning, match="nominal lies outside"):
        path = result.trajectory([-0.6], nominal=[1.7])
    np.testing.assert_allclose(path.controls, np.minimum((3 - path.states) / 2, 1.7))


TIMES = {
    "a bound that varies": (Fading(), 2 * math.log(2)),
    "a crest inside the box": (system(lambda x, u, d: (np.sin(u[0]),), bigdp.Box(0, 3)), 2),
    "a gain against the box": (
        system(lambda x, u, d: (1 + (u[0] - 0.3) * d[0],), bigdp.Box(-1, 1), bigdp.Finite([-1, 1])),
        2,
    ),
}


@pytest.mark.parametrize("name", TIMES)
def test_the_time_to_reach_with_such_inputs(name):
    model, exact = TIMES[name]
    problem = bigdp.TimeToReach(model, LINE, bigdp.shapes.above(0, 1), scheme="upwind")
    result = bigdp.solve(problem, threads=1, progress=False)
    assert result.value([-1]) == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("scheme", ["weno5", "split"])
def test_a_mode_axis_of_two_nodes_costs_no_accuracy(scheme):
    grid = bigdp.Grid([0, 0], [1, 2 * math.pi], [2, 64], periodic=[1])
    modes = system(lambda x, u, d: (0, 1 if x[0] > 0.5 else -0.7))
    result = solved(modes, lambda x: np.sin(x[1]), grid, times=1, tube=False, scheme=scheme)
    np.testing.assert_allclose(result.values[-1], np.sin(grid.axes[1] + [[-0.7], [1]]), atol=2e-3)
    with pytest.raises(bigdp.BigdpError, match="on every axis whose rate is not 0"):
        solved(system(lambda x, u, d: (1, 1)), lambda x: x[0], grid, times=1, scheme="weno5")


@both_methods
def test_all_of_them_together_stream_to_the_same_bits(scheme, tmp_path, monkeypatch):
    shrink(monkeypatch, 1024)
    model = system(
        lambda x, u, d: (np.cos(u[0] + x[1]), np.sin(u[0]) * d[0], np.tan(u[1])),
        lambda self, t, x: bigdp.Product(bigdp.Finite(np.linspace(-3, 3, 70)), bigdp.Box(-0.5, 0.6 + x[2] / 9)),
        bigdp.Finite([0.5, 1]),
    )
    problem = bigdp.Reachability(
        model, bigdp.Grid([-2] * 3, [2] * 3, [40, 12, 9]), bigdp.shapes.ball([0, 0, 0], 1), goal="reach", times=0.3,
        tube="freeze", source=lambda t, x, v: -0.3 * v, running_cost=lambda t, x, u, d: 0.1 * np.tan(u[1]) ** 2,
        after_step=lambda t, x, v: max(v, -0.8 + t), scheme=scheme,
    )  # fmt: skip
    least, resident = budget_range(problem)
    options = {"threads": 1, "progress": False}
    streamed = bigdp.solve(problem, store=tmp_path / "store", memory=(least + resident) // 2, **options)
    assert least < resident
    assert same_bits(streamed.values[:], bigdp.solve(problem, **options).values[:])
    for name in ("source", "running_cost", "after_step"):
        with monkeypatch.context() as patch:
            patch.setattr(problem, name, None)
            with pytest.raises(bigdp.BigdpError, match=name):
                bigdp.open(tmp_path / "store", problem)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"source": 0.5}, r"source is 0.5, but must be a function f\(t, x, v\)"),
        ({"running_cost": lambda t, x, u: 1}, r"running_cost\(t, x, u, d\)"),
        ({"after_step": lambda t, x, v: (v, v)}, "after_step returns 2 numbers"),
        ({"tube": "frozen"}, "true or false, or 'freeze'"),
    ],
)
def test_bad_terms_are_refused(options, complaint):
    with pytest.raises(bigdp.BigdpError, match=complaint):
        bigdp.Reachability(DRIFT, LINE, lambda x: x[0], goal="reach", times=1, **options).traced()


def test_a_config_names_the_terms(tmp_path):
    (tmp_path / "model.py").write_text(
        "import bigdp\n"
        "class Model(bigdp.System):\n"
        "    def dynamics(self, t, x, u, d): return 1\n"
        "    def fuel(self, t, x, u, d): return 2\n"
        "def discount(t, x, v): return -v\n"
    )
    (tmp_path / "problem.toml").write_text(
        'system.name = "model.py:Model"\n'
        "grid = {lower = [0], upper = [1], shape = [5]}\n"
        'target = {shape = "above", axis = 0, value = 0.5}\n'
        'problem = {goal = "reach", times = 1, tube = "freeze", source = "model.py:discount", running_cost = "fuel"}\n'
    )
    problem = load(tmp_path / "problem.toml").problem
    assert (problem.tube, problem.source(0, [0], 3), problem.running_cost(0, [0], (), ())) == ("freeze", -3, 2)
    assert load(tmp_path / "problem.toml", ["problem.tube=no"]).problem.tube is False
