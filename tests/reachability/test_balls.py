"""Balls of inputs that mix axes, against exact answers."""

import numpy as np
import pytest
from hazard_cases import CELL, PLANE, Model, X, Y, plan, solve, solve_loudly
from naive import mesh

import bigdp
from bigdp import Ball, Grid, shapes
from bigdp.expr.evaluate import evaluate, named
from bigdp.expr.graph import norm, symbols
from bigdp.methods.reachability.split.balls import polytope_for

MIXES = {2: np.array([[1, 0.5], [0.6, -0.5]]), 3: np.array([[1, 0.5, 0], [0, 0.7, -0.4], [0.3, 0, 0.8]])}


def mixing(mix, drift=0):
    return Model(lambda t, x, u, d: mix @ np.array(u) + drift, Ball([0] * mix.shape[1], 1))


def stretched(mix, x, drift=0):
    """The time in which the ball moves the state to the origin."""
    return np.sqrt(
        sum((sum(own * one for own, one in zip(row, x)) + np.sum(row * drift)) ** 2 for row in np.linalg.inv(mix))
    )


@pytest.mark.parametrize("ndim", MIXES)
def test_the_gain_is_near_a_quadratics_best_and_within_the_corners(ndim):
    rng, polytope = np.random.default_rng(ndim), polytope_for(norm(symbols("p", ndim)))
    corners = np.array([np.multiply(line, side) for line in polytope.lines for side in (1, -1)]) / polytope.inradius
    best_gain = polytope.best_gain(symbols("g", len(corners)))
    sphere = rng.normal(size=(100_000, ndim))
    sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
    for slope, bend in zip(sphere[:20], 0.02 * rng.normal(size=(20, ndim, ndim))):
        gains, on_sphere = (u @ slope + ((u @ bend) * u).sum(axis=1) for u in (corners, sphere))
        assert evaluate([best_gain], named("g", gains))[0] == pytest.approx(on_sphere.max(), abs=3e-3)
    noise = rng.normal(size=(len(corners), 1000))
    (found,), most = evaluate([best_gain], named("g", noise)), noise.max(axis=0, initial=0)
    assert ((found >= 0.79 * most) & (found <= most)).all()


@pytest.mark.parametrize("goal", ["reach", "avoid"])
@pytest.mark.parametrize("ndim, counts", [(2, (61, 181)), (3, (25, 75))])
def test_a_skewed_ball_is_second_order(ndim, counts, goal):
    mix, drift, sign, errors = MIXES[ndim], np.full(ndim, 0.3), 1 if goal == "reach" else -1, []
    for count in counts:
        grid, options = Grid([-3] * ndim, [3] * ndim, count), {"goal": goal, "tube": False, "edges": "linear"}
        result = solve_loudly(mixing(mix, drift), grid, lambda x: sign * (stretched(mix, x) - 1), times=0.7, **options)
        exact = stretched(mix, mesh(grid), 0.7 * drift) - 1.7
        errors.append(abs(sign * result.values[-1] - exact)[abs(exact) < 0.1].mean())
    assert errors[1] < errors[0] / 3**1.8
    assert errors[1] < 0.02 * grid.spacing[0]
    assert "semi-Lagrangian" in plan(mixing(mix), grid, lambda x: x[0], times=1).groups[0]


@pytest.mark.parametrize("goal", ["reach", "avoid"])
def test_a_set_that_a_flat_ball_slides_along_does_not_creep(goal):
    """Neither input changes the sum of the three coordinates."""
    grid, sign = Grid([-np.pi] * 3, [np.pi] * 3, 24, periodic=[0, 1, 2]), 1 if goal == "reach" else -1
    system, across = mixing(np.array([[1, 0.3], [-0.4, 0.7], [-0.6, -1]])), np.cos(sum(mesh(grid)))
    values = solve(system, grid, sign * (across + 0.1), goal=goal, times=20, tube=False).values[-1]
    assert (sign * values < 0).mean() == pytest.approx((across + 0.1 < 0).mean(), abs=0.01)
    assert abs(values).max() <= 1.1 + 1e-5


def test_a_skewed_ball_does_not_cross_a_wall_of_single_nodes():
    target, options = shapes.ball([1, 1], 0.5), {"obstacle": lambda x: abs(x[0] + x[1]) - 0.04, "edges": "wall"}
    values = solve_loudly(mixing(MIXES[2]), PLANE, target, times=5, **options).values[-1]
    assert values[X + Y < 0].min() > 0
    assert values[(X + Y > 0.25) & (np.hypot(X, Y) < 1.5)].max() < 0


def test_the_time_to_reach_with_a_skewed_ball():
    mix = MIXES[2]
    problem = bigdp.TimeToReach(mixing(mix), PLANE, lambda x: stretched(mix, x) - 0.6)
    errors = bigdp.solve(problem, progress=False).values - np.maximum(stretched(mix, (X, Y)) - 0.6, 0)
    assert abs(errors[np.hypot(X, Y) < 1.5]).mean() < 0.1 * CELL
