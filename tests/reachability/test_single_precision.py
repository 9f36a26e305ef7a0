"""float32 kernels, which have lanes of their own and can lose digits."""

import naive
import numpy as np
import pytest
from hazard_cases import BOTH_METHODS, Model, plan, solve, solve_loudly, walker
from small_machine import shrink

import bigdp
from bigdp import Box, Grid, shapes

EAST, NORTH = 500e3, 5400e3  # a place in UTM coordinates


@pytest.mark.parametrize(
    "shape, periodic, scheme, chunk_bytes",
    [
        ((7,), [], "eno2", None),  # shorter than a vector
        ((5, 49), [1], "eno3", None),  # one node past whole vectors
        ((4, 63), [], "weno5", None),  # one node short of them
        ((4, 5, 3, 7), [2], "eno2", None),  # a row of several axes
        ((3, 203), [], "weno3", 4 * 50),  # a row that is cut, with a short last chunk
        ((2, 2**14 + 3), [1], "upwind1", None),  # a row that is taken in segments
    ],
)
def test_every_node_matches_the_definition_at_ragged_row_ends(shape, periodic, scheme, chunk_bytes, monkeypatch):
    if chunk_bytes:
        shrink(monkeypatch, chunk_bytes)
    grid = Grid([0] * len(shape), shape, shape, periodic=periodic)
    start = np.random.default_rng(0).normal(size=shape).astype(np.float32).astype(float)
    drift = np.cos(naive.mesh(grid)[-1])
    system = Model(lambda t, x, u, d: [np.cos(x[-1]) + push for push in u], Box([-0.5] * grid.ndim, [0.5] * grid.ndim))

    def hamiltonian(share, p):
        return sum(slope * drift - 0.5 * abs(slope) for slope in p)

    expected = naive.step(start, grid, scheme, 0.1, hamiltonian, lambda share: [abs(drift) + 0.5] * grid.ndim)
    result = solve_loudly(system, grid, start, times=0.1, tube=False, scheme=scheme)
    assert result.steps == 1 and result.values.dtype == np.float32
    np.testing.assert_allclose(result.values[-1], expected, rtol=0, atol=1e-5)


def field(east, north, nodes=401):
    """A grid with too many nodes for a function of both axes to be worth a table."""
    return Grid([east, north], [east + 20, north + 20], nodes)


def road(east, north):
    return lambda x: 0.6 * x[0] + 0.8 * x[1] - (0.6 * (east + 10) + 0.8 * (north + 10) - 0.001)


@pytest.mark.parametrize("scheme", BOTH_METHODS)
def test_a_field_far_from_the_origin_keeps_its_digits(scheme):
    near, far = (
        solve(walker(), field(*place), road(*place), times=0.1, scheme=scheme).values[-1]
        for place in ((0, 0), (EAST, NORTH))
    )
    np.testing.assert_allclose(far, near, atol=1e-4)


@pytest.mark.parametrize("scheme", BOTH_METHODS)
def test_a_wave_with_a_large_phase_keeps_its_digits(scheme):
    def values(phase):
        waves = Model(lambda t, x, u, d: (np.sin(x[0] + x[1] - (phase + 0.01 * t)), 0))
        return solve(waves, field(0, 0, 201), shapes.ball([10, 10], 2), times=0.3, scheme=scheme).values[-1]

    np.testing.assert_allclose(values(1.7e7), values(1.7e7 % (2 * np.pi)), atol=1e-4)


def test_a_sweep_far_from_the_origin_has_the_same_target():
    def is_in_target(*place):
        problem = bigdp.TimeToReach(walker(), field(*place, 751), road(*place), scheme="upwind", tolerance=1e-2)
        return np.asarray(bigdp.solve(problem, threads=1, progress=False).values) == 0

    np.testing.assert_array_equal(is_in_target(EAST, NORTH), is_in_target(0, 0))


def test_a_loss_of_digits_that_no_table_can_mend_is_reported():
    grid = Grid([EAST, NORTH, 0], [EAST + 20, NORTH + 20, 20], 220)

    def warnings(**options):
        slope = Model(lambda t, x, u, d: (1, 0, 0))
        return plan(slope, grid, lambda x: x[0] + x[1] + x[2] - (EAST + NORTH + 30), times=1, **options).warnings

    with pytest.warns(bigdp.BigdpWarning, match="float32 loses precision.*float64"):
        warnings()
    assert not warnings(dtype="float64")
