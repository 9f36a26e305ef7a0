"""Inputs that move several axes, against exact answers and against finer solves by weno5."""

import numpy as np
import pytest
from hazard_cases import CELL, PLANE, UNIT, Model, X, Y, plan, solve, solve_loudly
from naive import mesh

import bigdp
from bigdp import Ball, Box, Finite, Grid, shapes
from bigdp.systems import Air3D

SQUARE = Box([-1, -1], [1, 1])


def disc(radius):
    return shapes.ball([0, 0], radius, axes=[0, 1])


def poses(reach, count):
    return Grid([-reach, -reach, -np.pi], [reach, reach, np.pi], [count, count, count - 1], periodic=[2])


def wheels(t, x, u, d):
    speed = (u[0] + u[1]) / 2
    return speed * np.cos(x[2]), speed * np.sin(x[2]), u[1] - u[0]


def driven(t, x, u, d):
    return u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]


def relative(x, speed, turn, others_turn):
    return 1.5 * np.cos(x[2]) - speed + turn * x[1], 1.5 * np.sin(x[2]) - turn * x[0], others_turn - turn


class Tiring(bigdp.System):
    """Its top speed falls towards one side."""

    def controls(self, t, x):
        return Box([0, -1], [1 + 0.2 * x[0], 1])

    dynamics = staticmethod(driven)


CASES = {
    "a game": (Air3D(), "avoid"),
    "two shared inputs": (Model(wheels, Box([-0.5, -0.5], [1, 1])), "reach"),
    "a finite set": (Model(wheels, Finite([[1, 1], [1, -0.5], [-0.5, 1], [0, 0]])), "reach"),
    "bounds that vary": (Tiring(), "reach"),
    "both players share axes": (
        Model(lambda t, x, u, d: np.add(driven(t, x, u, d), [d[0], d[0], 0]), SQUARE, Box(-0.2, 0.2)),
        "reach",
    ),
    "a ball beside a shared input": (
        Model(lambda t, x, u, d: np.add(driven(t, x, u, d), [*d, 0]), SQUARE, Ball([0, 0], 0.3)),
        "reach",
    ),
    "a ball of speed and turn": (
        Model(lambda t, x, u, d: relative(x, 1.2 + 0.5 * u[1], u[0], 0.8 * d[0]), Ball([0, 0], 1), UNIT),
        "avoid",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_error_is_about_that_of_weno5_or_less(case):
    system, goal = CASES[case]

    def values(count, scheme):
        problem = {"goal": goal, "times": 1.2, "scheme": scheme, "edges": "linear"}
        return solve(system, poses(3, count), disc(0.9), **problem).values[-1]

    fine = values(91, "weno5")[::3, ::3, ::3]
    errors = {scheme: abs(values(31, scheme) - fine)[abs(fine) < 0.2].mean() for scheme in ("split", "weno5")}
    assert errors["split"] < 1.15 * errors["weno5"]
    assert not any("Lax" in line for line in plan(system, poses(3, 31), disc(0.9), times=1).groups)


def test_turning_about_the_origin_is_second_order():
    """The control turns the plane by up to a radian either way, towards a point."""
    system, errors = Model(lambda t, x, u, d: (u[0] * x[1], -u[0] * x[0]), UNIT), []
    for count in (161, 641):
        grid = Grid([-2, -2], [2, 2], count)
        z = np.dot([1, 1j], np.moveaxis(np.broadcast_arrays(*mesh(grid)), 0, 1))
        exact = abs(abs(z) * np.exp(1j * (abs(np.angle(z)) - 1)) - 1) - 0.4
        values = solve(system, grid, shapes.ball([1, 0], 0.4), times=1).values[-1]
        errors.append(abs(values - exact)[(abs(exact) < 0.15) & (abs(np.angle(z)) > 1.2)].mean())
    assert errors[1] < errors[0] / 4**1.8
    assert errors[1] < 1e-5


def test_three_shared_inputs_take_turns_and_sweep_out_their_hexagon():
    arms = 0.4 * np.exp(2j * np.pi * np.arange(3) / 3 + 0.2j)
    system = Model(lambda t, x, u, d: (np.dot(u, arms.real), np.dot(u, arms.imag)), Box([-1] * 3, [1] * 3))
    normals = np.exp(2j * np.pi * np.arange(720) / 720)
    support = abs((arms[:, None] * normals.conj()).real).sum(axis=0)
    exact = (((X + 1j * Y)[..., None] * normals.conj()).real - support).max(axis=-1) - 0.6
    assert len(plan(system, PLANE, disc(0.6), times=1).groups) == 2
    values = solve(system, PLANE, disc(0.6), times=1).values[-1]
    assert abs(values - exact)[abs(exact) < 0.2].mean() < 0.03 * CELL


def test_members_inside_a_finite_sets_hull_change_nothing():
    def turning(turns):
        return solve(Model(Air3D().dynamics, turns, UNIT), poses(3, 21), disc(0.9), goal="avoid", times=1).values[-1]

    np.testing.assert_allclose(turning(Finite(np.linspace(-1, 1, 41))), turning(UNIT), atol=1e-5)


def test_a_lattice_of_inputs_may_go_straight_as_its_box_does():
    lattice, box = Finite([[v, w] for v in (0, 0.5, 1) for w in (-1, 0, 1)]), Box([0, -1], [1, 1])
    first, second = (solve(Model(driven, own), poses(3, 21), disc(0.9), times=1.2).values[-1] for own in (lattice, box))
    assert abs(first - second)[abs(second) < 0.3].mean() < 0.01 * 0.3


def test_a_stiff_axis_does_not_set_the_step_of_its_group():
    system = Model(lambda t, x, u, d: (0.5 * u[0], 2 * u[0] - 20 * x[1]), UNIT)
    result = solve(system, PLANE, lambda x: x[0] + x[1] - 0.5, times=1, tube=False, edges="linear")
    assert result.steps < 42 / CELL / 10
    np.testing.assert_allclose(result.values[-1], X - 0.5 - 0.1 - 0.5, atol=0.01)


def test_a_move_along_the_targets_edge_may_be_long():
    """Turning both points together leaves the distance between them as it is."""
    system = Model(lambda t, x, u, d: (u[0] * x[1], -u[0] * x[0], u[0] * x[3] - 0.3, -u[0] * x[2]), UNIT)
    grid = Grid([-2] * 4, [2] * 4, 21)
    apart, aside = (lambda x: np.hypot(x[0] - x[2], x[1] - x[3]) - 0.7), (lambda x: abs(x[0] + x[2]) - 0.7)
    assert [plan(system, grid, target, goal="avoid", times=4).steps for target in (apart, aside)] == [24, 46]


@pytest.mark.parametrize("radius", [0.01, 0.12])
def test_a_fast_stream_does_not_jump_a_target_of_a_node_or_so(radius):
    stream = Model(lambda t, x, u, d: (3 + 0.1 * u[0], 0.1 * u[0]), UNIT)
    values = solve_loudly(stream, PLANE, disc(radius), times=0.6).values[-1]
    assert values[4:20, 20].max() < CELL / 2


@pytest.mark.parametrize("thickness", [0.06, 0.16, 0.26])
@pytest.mark.parametrize("tilt", [1, 0.3])
def test_a_fast_stream_along_a_wall_wins_nothing_behind_it(tilt, thickness):
    def across(x):
        return tilt * x[0] + x[1]

    stream = Model(lambda t, x, u, d: (3 * u[0] + u[1], u[1] - 3 * tilt * u[0]), SQUARE)
    options = {"obstacle": lambda x: abs(across(x)) - thickness, "times": 20, "edges": "wall"}
    values = solve_loudly(stream, PLANE, lambda x: 1 - across(x), **options).values[-1]
    assert values[across((X, Y)) < 0].min() > 0
    assert values[(across((X, Y)) > thickness + 2 * CELL) & (np.hypot(X, Y) < 1)].max() < 0


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("outside", [np.inf, 1000 - abs(X)])
def test_a_wall_is_seen_to_be_crossed_whatever_the_values_beside_it(outside):
    stream, wall = Model(lambda t, x, u, d: (3 + 0.1 * u[0], 0.1 * u[0]), UNIT), np.where(abs(X) < 0.01, -0.1, outside)
    assert plan(stream, PLANE, lambda x: 1 - x[1], obstacle=wall, times=1).steps >= 3.1 / CELL - 1e-6


def test_corners_open_no_way_out_of_a_pen():
    pen, options = (lambda x: abs(np.hypot(x[0], x[1]) - 1) - 0.08), {"goal": "reach", "times": 30, "edges": "flat"}
    system = Model(lambda t, x, u, d: (u[0] + 0.3 * u[1], 0.6 * u[0] - u[1]), SQUARE)
    values = solve_loudly(system, PLANE, lambda x: 1.5 - x[0], obstacle=pen, **options).values[-1]
    assert values[np.hypot(X, Y) < 1].min() > 0


def test_moves_are_long_only_far_from_the_target_whatever_holds_it():
    grid = poses(6, 41)
    x, y, _ = np.broadcast_arrays(*mesh(grid))
    near, as_array, far = disc(0.9), np.hypot(x, y) - 0.9, shapes.ball([5, 5], 0.9, axes=[0, 1])
    steps = [plan(Air3D(), grid, target, goal="avoid", times=3).steps for target in (near, as_array, far)]
    assert steps == [40, 40, 80]


@pytest.mark.filterwarnings("ignore:The set is wrong where paths leave")
@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.parametrize("half_length", [9, 0.15])
def test_a_diagonal_move_does_not_jump_a_wall_of_single_nodes(half_length, as_array):
    def wall(x):
        return np.maximum(abs(x[0] + x[1]) - 0.04, abs(x[0] - x[1]) / 2 - half_length)

    sliding, obstacle = Model(lambda t, x, u, d: (u[0], u[0]), UNIT), wall((X, Y)) if as_array else wall
    values = solve_loudly(sliding, PLANE, shapes.ball([1, 1], 0.5), obstacle=obstacle, times=1.6).values[-1]
    behind = (X + Y < 0) & (abs(X - Y) < 0.15)
    assert values[behind].min() > 0
    assert values[(X + Y > 0.15) & (abs(X - Y) < 0.15)].max() < 0


def test_a_shared_input_with_a_running_cost_falls_back():
    system = Model(lambda t, x, u, d: (u[0], u[0]), UNIT)
    options = {"times": 0.5, "tube": False, "edges": "linear", "running_cost": lambda t, x, u, d: u[0] ** 2}
    values = solve(system, PLANE, lambda x: 0.5 * (x[0] + x[1]), **options).values[-1]
    np.testing.assert_allclose(values, 0.5 * (X + Y) - 0.5 / 4, atol=1e-5)


def weight(x, p):
    return p[0] * x[1] - p[1] * x[0] - p[2]


@pytest.mark.parametrize("direction", ["backward", "forward"])
@pytest.mark.parametrize(
    "law",
    [lambda x, p: np.sign(weight(x, p)), lambda x, p: -1 if weight(x, p) / 3 < 0 else 1,
     lambda x, p: np.where(p[2] + x[0] * p[1] <= p[0] * x[1], 1, -1)],
)  # fmt: skip
def test_a_hand_written_switch_is_solved_as_the_derived_one_is(law, direction):
    derived, written = (Model(lambda t, x, u, d: relative(x, 1, u[0], d[0]), UNIT, UNIT) for _ in range(2))
    written.optimal_control = lambda t, x, p: [law(x, p)]
    options = {"goal": "avoid", "times": 1, "direction": direction, "edges": "linear"}
    first, second = (solve_loudly(one, poses(3, 21), disc(0.9), **options).values[-1] for one in (derived, written))
    np.testing.assert_allclose(second, first, atol=1e-5)


@pytest.mark.parametrize("law, speed", [(lambda p: np.sign(p[0] + p[1]), -1), (lambda p: np.sign(p[0] - 3 * p[1]), 1)])
def test_a_hand_written_switch_that_is_not_optimal_is_followed(law, speed):
    system = Model(lambda t, x, u, d: (u[0], u[0]), UNIT)
    system.optimal_control, system.check_optima = lambda t, x, p: [law(p)], False
    values = solve(system, PLANE, lambda x: x[0] + x[1], times=0.5, tube=False, edges="linear").values[-1]
    np.testing.assert_allclose(values, X + Y - speed, atol=1e-4)
