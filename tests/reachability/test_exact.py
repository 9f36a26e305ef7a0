"""Problems with known answers."""

import naive
import numpy as np
import pytest

import bigdp
from bigdp import Ball, Box, Grid, shapes


class Walker(bigdp.System):
    def __init__(self, ndim):
        self.controls = Ball([0] * ndim, 1)

    def dynamics(self, t, x, u, d):
        return u


class Flow(bigdp.System):
    def __init__(self, velocity):
        self.velocity = velocity

    def dynamics(self, t, x, u, d):
        return self.velocity(t, x)


class Pursuit(bigdp.System):
    def __init__(self, n):
        self.controls, self.disturbances = Ball([0] * n, 1.0), Ball([0] * n, 0.4)

    def dynamics(self, t, x, u, d):
        return (*u, *d)


def solve(system, grid, target, goal="reach", **options):
    return bigdp.solve(bigdp.Reachability(system, grid, target, goal=goal, **options), progress=False)


def radius(grid):
    return np.sqrt(sum(x * x for x in np.ix_(*grid.axes)))


@pytest.mark.parametrize("ndim, count", [(1, 101), (2, 81), (3, 41), (5, 17)])
@pytest.mark.parametrize("direction", ["backward", "forward"])
def test_a_ball_grows_at_unit_speed(ndim, count, direction):
    grid = Grid([-2] * ndim, [2] * ndim, count)
    result = solve(Walker(ndim), grid, shapes.ball([0] * ndim, 0.6), times=0.4, direction=direction)
    error = abs(result.values[-1] - (np.maximum(radius(grid) - 0.4, 0) - 0.6))
    assert error[radius(grid) >= 1].max() < 0.2 * grid.spacing[0]
    assert error.max() < 0.75 * grid.spacing[0]  # at the kink; the target itself is off by 0.4


def test_ten_axes():
    grid, slope = Grid([1] * 10, [2] * 10, [3, 4, 2, 3, 3, 2, 3, 4, 3, 3]), np.linspace(-1, 1, 10)
    result = solve(Walker(10), grid, lambda x: slope @ x + 20, times=0.001, scheme="upwind1", dtype="float64")
    exact = sum(a * x for a, x in zip(slope, np.ix_(*grid.axes))) + 20
    sides = [naive.derivatives(exact, grid, axis, "upwind1") for axis in range(10)]
    rate = sum((b - a) / 2 for a, b in sides) - np.sqrt(sum((a + b) ** 2 / 4 for a, b in sides))
    np.testing.assert_allclose(result.values[-1], np.minimum(exact + 0.001 * rate, exact), atol=1e-12)


@pytest.mark.parametrize("n, count, error", [(1, 61, 0.002), (2, 21, 0.01), (4, 7, 0.02)])
def test_pursuit(n, count, error):
    """In 8D, seven nodes an axis resolve the answer only if the two players start in boxes that lie apart."""
    grid = Grid([-1] * n + [1] * n, [0] * n + [2] * n, count)
    result = solve(Pursuit(n), grid, lambda x: np.linalg.norm(x[:n] - x[n:]) - 0.5, times=0.1)
    x = np.ix_(*grid.axes)
    exact = np.sqrt(sum((x[k] - x[n + k]) ** 2 for k in range(n))) - 0.6 * 0.1 - 0.5
    inner = (slice(count // 3, -(count // 3)),) * (2 * n)
    assert abs(result.values[-1] - exact)[inner].max() < error


def test_braking_converges_to_the_stopping_distance():
    class Brake(bigdp.System):
        controls = Box(-2, 2)

        def dynamics(self, t, x, u, d):
            return x[1], u[0]

    grid = Grid([-3, -2], [2, 2], 101)
    result = solve(Brake(), grid, lambda x: 1 - x[0], "avoid", times=[0.2, 20, 30], tolerance=1e-3)
    x, v = naive.mesh(grid)
    assert result.converged and result.steps < 600
    assert abs(result.values[-1] - (1 - x - np.maximum(v, 0) ** 2 / 4)).max() < 0.01
    np.testing.assert_array_equal(result.values[1], result.values[2])


@pytest.mark.parametrize("scheme, order", [("upwind1", 1), ("eno2", 2), ("weno3", 3), ("eno3", 3), ("weno5", 5)])
def test_each_scheme_shows_its_order(scheme, order):
    """The time step is small, or third-order time stepping would hide WENO5; WENO3 needs a fine grid."""
    errors, counts = [], (400, 800) if scheme == "weno3" else (80, 160)
    for count in counts:
        grid = Grid(0, 2 * np.pi, count, periodic=[0])
        result = solve(Flow(lambda t, x: [1]), grid, lambda x: np.sin(x[0]), times=0.5, tube=False, scheme=scheme,
                       cfl=0.02, dtype="float64")  # fmt: skip
        errors.append(abs(result.values[-1] - np.sin(grid.axes[0] + 0.5)).mean())
    assert np.log2(errors[0] / errors[1]) > order - 0.2


def test_independent_subsystems_give_the_least_of_their_values():
    """Two 4D solves against one in 8D. Away from where the two values cross, the schemes agree closely."""

    class Carts(bigdp.System):
        def __init__(self, count):
            self.controls = Box([-1] * count, [1] * count)

        def dynamics(self, t, x, u, d):
            return [rate for k, push in enumerate(u) for rate in (x[2 * k + 1], push)]

    def first(x):
        return 3 - x[0] - 0.5 * x[2]

    def second(x):
        return 3.2 - x[0] + x[2]

    half, whole = Grid([-1] * 4, [1] * 4, 7), Grid([-1] * 8, [1] * 8, 7)
    a, b = (solve(Carts(2), half, target, "avoid", times=0.15).values[-1] for target in (first, second))
    both = solve(Carts(4), whole, lambda x: min(first(x[:4]), second(x[4:])), "avoid", times=0.15).values[-1]
    a = a.reshape(a.shape + (1,) * 4)
    error = abs(both - np.minimum(a, b))
    assert error[abs(a - b) > 1].max() < 0.01
    assert error.max() < whole.spacing[0] / 2  # the crease where they cross is smeared
    x = naive.mesh(half)
    unsolved = np.minimum(first(x).reshape(a.shape), second(x))
    assert error.mean() < 0.1 * abs(unsolved - np.minimum(a, b)).mean()


def test_air3d_reaches_the_tip_of_the_known_barrier():
    grid = Grid([-6, -10, 0], [20, 10, 2 * np.pi], [79, 61, 60], periodic=[2])
    system = bigdp.systems.Air3D(evader_speed=5, pursuer_speed=5)
    head_on = solve(system, grid, shapes.ball([0, 0], 5, axes=[0, 1]), "avoid", times=2.8, scheme="weno5")
    line = head_on.values[-1, 55:, 30, 30]
    assert np.interp(0, line, grid.axes[0][55:]) == pytest.approx(17.82, abs=0.5 * grid.spacing[0])


@pytest.mark.parametrize("direction", ["backward", "forward"])
def test_a_system_at_rest_at_first_is_not_skipped(direction):
    """x' = 2t. Backward it covers -1 over t in [-1, 0]; forward it covers +1, and the set moves with it."""
    grid = Grid(0, 2 * np.pi, 200, periodic=[0])
    result = solve(Flow(lambda t, x: [2 * t]), grid, lambda x: np.sin(x[0]), times=1, tube=False, direction=direction)
    assert abs(result.values[-1] - np.sin(grid.axes[0] - 1)).max() < 5e-3


def test_the_step_is_safe_during_a_brief_gust():
    grid = Grid(0, 2 * np.pi, 100, periodic=[0])
    gust = Flow(lambda t, x: [20 if 0.512 < t < 0.537 else 0])
    result = solve(gust, grid, lambda x: np.sin(x[0]), times=1, tube=False, direction="forward")
    assert abs(result.values[-1] - np.sin(grid.axes[0] - 0.5)).max() < 0.06


@pytest.mark.parametrize("scheme", ["upwind1", "eno2", "weno5"])
def test_time_enters_each_stage_and_field_as_defined(scheme):
    grid = Grid([-1, -1], [1, 1], [13, 11])
    x, y = naive.mesh(grid)

    def velocity(t, x):
        return np.sin(9 * t + x[1]), t * x[0]

    def target(t, x):
        return np.hypot(x[0] - 3 * t, x[1] - 0.03) - 0.4

    def obstacle(t, x):
        return x[1] + 5 * t + 0.6

    result = solve(Flow(velocity), grid, target, times=[0.05, 0.1], obstacle=obstacle, scheme=scheme, dtype="float64")
    values = np.maximum(target(0, (x, y)), -obstacle(0, (x, y)))
    for frame, start in enumerate([0, -0.05]):

        def rates(share, start=start):
            return velocity(start - 0.05 * share, (x, y))

        values = naive.step(values, grid, scheme, 0.05, lambda share, p: sum(a * b for a, b in zip(p, rates(share))),
                            lambda share: np.abs(rates(share)))  # fmt: skip
        values = np.maximum(np.minimum(values, target(start - 0.05, (x, y))), -obstacle(start - 0.05, (x, y)))
        np.testing.assert_allclose(result.values[frame], values, atol=1e-10)
    assert result.steps == 2


def test_a_warm_start_goes_on_where_a_solve_ended():
    grid, target = Grid([-2, -2], [2, 2], 41), shapes.ball([0, 0], 0.5)
    whole = solve(Walker(2), grid, target, times=[0.5, 1.0])
    rest = solve(Walker(2), grid, target, times=0.5, initial=whole.values[0])
    np.testing.assert_allclose(rest.values[-1], whole.values[1], atol=1e-6)


def test_a_measured_wind_acts_like_its_formula():
    coarse = Grid([-2, -2], [2, 2], [5, 9])
    x, y = naive.mesh(coarse)
    wind = bigdp.Table(coarse, 0.2 * x * y + 0.1 * y)  # bilinear, so interpolation is exact
    grid, target = Grid([-2, -2], [2, 2], 41), shapes.ball([0, 0], 0.5)
    measured = solve(Flow(lambda t, x: (wind(x[0], x[1]), 0.3)), grid, target, times=1, scheme="weno3")
    formula = solve(Flow(lambda t, x: (0.2 * x[0] * x[1] + 0.1 * x[1], 0.3)), grid, target, times=1, scheme="weno3")
    np.testing.assert_allclose(measured.values[-1], formula.values[-1], atol=1e-5)


@pytest.mark.parametrize(
    "velocity, target, obstacle, words",
    [
        (lambda t, x: [np.sqrt(x[0])], lambda x: x[0], None, r"dynamics.*t=0.*x0=-1\b"),
        (lambda t, x: [1 / x[0]], lambda x: x[0], None, r"dynamics.*x0=0\b"),
        (lambda t, x: [1], lambda x: min(np.log(x[0] + 0.95), 1), None, r"initial.*x0=-1\b"),
        (lambda t, x: [1], lambda t, x: np.sqrt(t + 1.5 - x[0]), lambda x: 1, r"t=-0\.5.*x0=1\b"),
        (lambda t, x: [1], lambda x: x[0], lambda t, x: np.sqrt(t + 1.5 + x[0]), r"t=-0\.5.*x0=-1\b"),
        (lambda t, x: [1], lambda x: 3e38 * np.cos(10 * np.pi * x[0]), None, "overflow"),
    ],
)
@pytest.mark.parametrize("scheme", ["eno2", "split"])
def test_nan_and_overflow_name_a_time_and_a_state(velocity, target, obstacle, words, scheme):
    with pytest.raises(bigdp.BigdpError, match=words):
        solve(Flow(velocity), Grid(-1, 1, 21), target, obstacle=obstacle, times=1, scheme=scheme, max_step=0.075)


def test_weno_copes_with_steep_values():
    grid = Grid([-2, -2], [2, 2], 41)
    steep, plain = (
        solve(Walker(2), grid, lambda x, k=k: k * (max(abs(x)) - 0.5), times=0.3, scheme="weno5").values[-1] / k
        for k in (1e9, 1e2)
    )
    np.testing.assert_allclose(steep, plain, atol=2e-3)
