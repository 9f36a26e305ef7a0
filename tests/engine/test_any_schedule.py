"""Random problems: the kernels match the plain definition, and no budget, chunking or thread count changes a bit."""

import naive
import numpy as np
import pytest
from small_machine import budget_range, same_bits, shrink

import bigdp
from bigdp.chunking import choose_chunking
from bigdp.kernels.rows import Rows
from bigdp.kernels.stencils.fusion import Blocking
from bigdp.kernels.stencils.kernel import compiled

SCHEMES = list(naive.HALO)


class Swirl(bigdp.System):
    """Each rate depends on its own axis and the next."""

    def __init__(self, ndim):
        self.controls = bigdp.Box([-0.3] * ndim, [0.5] * ndim)

    def drift(self, x):
        return [np.sin(x[(k + 1) % len(x)] + k) + 0.2 * x[k] for k in range(len(x))]

    def dynamics(self, t, x, u, d):
        return [rate + push for rate, push in zip(self.drift(x), u)]


def random_grid(rng, scheme, nodes):
    ndim, least = int(rng.integers(1, 8)), naive.HALO[scheme] + 1
    shape = np.full(ndim, least)
    weights = rng.dirichlet(np.full(ndim, 0.7))
    while shape.prod() < nodes:
        axis = rng.choice(ndim, p=weights)
        shape[axis] += 1 + shape[axis] // 7
    periodic = np.flatnonzero(rng.random(ndim) < rng.choice([0, 0.4, 1], p=[0.2, 0.6, 0.2]))
    return bigdp.Grid([-1] * ndim, [1.5] * ndim, shape, periodic=periodic)


def time_step(grid):
    speeds = [abs(rate + 0.1) + 0.4 for rate in Swirl(grid.ndim).drift(naive.mesh(grid))]
    return 0.75 / np.max(sum(speed / spacing for speed, spacing in zip(speeds, grid.spacing))), speeds


@pytest.mark.parametrize("seed", range(20))
def test_kernels_match_the_definition(seed, monkeypatch):
    rng, scheme = np.random.default_rng(seed), SCHEMES[seed % 5]
    grid = random_grid(rng, scheme, rng.choice([8, 300, 20000]))
    shrink(monkeypatch, int(rng.choice([40, 700, 10**7])) if grid.size < 5000 else 4000)
    start, (dt, speeds) = rng.normal(size=grid.shape), time_step(grid)
    drift = Swirl(grid.ndim).drift(naive.mesh(grid))

    def hamiltonian(share, p):
        return sum(slope * rate + np.minimum(-0.3 * slope, 0.5 * slope) for slope, rate in zip(p, drift))

    expected = start
    for size in (dt, dt / 2):
        expected = naive.step(expected, grid, scheme, size, hamiltonian, lambda share: speeds)
    problem = bigdp.Reachability(
        Swirl(grid.ndim), grid, start, goal="reach", times=1.5 * dt, tube=False, scheme=scheme, dtype="float64"
    )
    result = bigdp.solve(problem, progress=False)
    assert result.steps == 2
    # ENO's choice between two equal candidates, which ghost cells produce, hangs on rounding but not its value.
    np.testing.assert_allclose(result.values[-1], expected, atol=1e-9)


class Discs(bigdp.System):
    """The velocity on each pair of axes lies in a disc, so the Hamiltonian is a sum of square roots."""

    def __init__(self, ndim):
        self.pairs = [range(k, min(k + 2, ndim)) for k in range(0, ndim, 2)]
        self.controls = bigdp.Product(*(bigdp.Ball([0] * len(pair), 1 + pair[0]) for pair in self.pairs))

    def dynamics(self, t, x, u, d):
        return u


@pytest.mark.parametrize(
    "shape, scheme",
    [((3,) * 8, "upwind1"), ((3,) * 9, "eno2"), ((4, 5, 4, 4, 5), "weno5"),
     ((3, 257), "eno2"), ((4, 4, 514), "eno3"), ((3, 2**14 + 1), "weno3")],  # one node or two past a whole block
)  # fmt: skip
def test_sums_of_roots_and_ragged_rows_match_the_definition(shape, scheme):
    grid, system = bigdp.Grid([0] * len(shape), shape, shape), Discs(len(shape))
    start = np.random.default_rng(0).normal(size=shape)
    start[start > 1.5] = 0  # a ghost beyond a zero is flat
    speeds = [1 + pair[0] for pair in system.pairs for _ in pair]

    def hamiltonian(share, p):
        return -sum((1 + pair[0]) * np.sqrt(sum(p[k] ** 2 for k in pair)) for pair in system.pairs)

    expected = np.minimum(naive.step(start, grid, scheme, 0.01, hamiltonian, lambda share: speeds), start)
    problem = bigdp.Reachability(system, grid, start, goal="reach", times=0.01, scheme=scheme, dtype="float64")
    np.testing.assert_allclose(bigdp.solve(problem, progress=False).values[-1], expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(15))
def test_results_are_bit_identical(seed, monkeypatch, tmp_path):
    rng, scheme = np.random.default_rng(1000 + seed), SCHEMES[seed % 5]
    grid = random_grid(rng, scheme, 30000)
    dt = time_step(grid)[0]
    center = rng.uniform(-0.5, 0.5, grid.ndim)
    target = rng.normal(size=grid.shape) if seed % 3 == 0 else bigdp.shapes.ball(center, 0.6)
    extras = [
        {},
        {"obstacle": lambda t, x: abs(x[0] - 0.9 - t) - 0.1},
        {"obstacle": rng.normal(size=grid.shape) + 1, "initial": rng.normal(size=grid.shape), "dtype": "float64"},
        {"tube": False},
    ][seed % 4] | ({"dtype": "float16"} if seed in (1, 2, 3, 4, 5) else {})  # each scheme once
    times = [0, 1.5 * dt, 6.2 * dt][seed % 3 :]
    problem = bigdp.Reachability(Swirl(grid.ndim), grid, target, goal="avoid", times=times, scheme=scheme, **extras)
    expected = bigdp.solve(problem, threads=1, progress=False)

    shrink(monkeypatch, grid.size * 4 // int(rng.integers(25, 90)))
    threads = int(rng.integers(1, 6))
    least, resident = budget_range(problem, threads)
    for number, memory in enumerate([least, int(rng.uniform(least, resident)), resident, 10**9]):
        result = bigdp.solve(problem, store=tmp_path / str(number), memory=memory, threads=threads, progress=False)
        assert result.steps == expected.steps
        assert same_bits(result.values, expected.values), bigdp.plan(problem, memory=memory, threads=threads)


class Assorted(bigdp.System):
    """A disc on two of the axes, an input that moves two more, and single axes of which one is fast and timed."""

    def __init__(self, order):
        self.order = order
        self.controls = bigdp.Product(bigdp.Ball([0, 0], 0.6), bigdp.Box([-0.3], [0.5]))
        self.disturbances = bigdp.Box([-0.2], [0.1])

    def dynamics(self, t, x, u, d):
        first, last = x[self.order[0]], x[self.order[-1]]
        kinds = [(6 + t) * np.sin(last - first) + d[0], u[0], u[1], u[2] + first, 0.5 * u[2], last, 0]
        return [kinds[self.order.index(axis)] for axis in range(len(x))]


@pytest.mark.filterwarnings("ignore::bigdp.errors.BigdpWarning")  # random fields are rightly doubted
@pytest.mark.parametrize("seed", range(8))
def test_the_split_method_is_bit_identical_fused_or_not(seed, monkeypatch, tmp_path):
    rng = np.random.default_rng(2000 + seed)
    grid = random_grid(rng, "upwind1", 12000)
    order = rng.permutation(grid.ndim).tolist()
    target = rng.normal(size=grid.shape) if seed % 3 == 0 else bigdp.shapes.ball([0.1], 0.6, axes=order[-1:])
    extras = [
        {"edges": "linear"},
        {"obstacle": lambda t, x: abs(sum(x) - t) - 0.1},
        {"obstacle": rng.normal(size=grid.shape) + 1, "dtype": "float64", "tolerance": 1e-9},
        {"tube": False, "source": lambda t, x, v: -0.5 * v},
    ][seed % 4] | ({"dtype": "float16"} if seed in (3, 4, 5) else {})
    times = min(grid.spacing) * np.array([0.3, 1.0])
    problem = bigdp.Reachability(Assorted(order), grid, target, goal="reach", times=times, **extras)
    assert_same_bits_however_solved(problem, rng, monkeypatch, tmp_path)


class Rotors(bigdp.System):
    """Both players share axes, and the first axis is so fast that it moves several cells at a time."""

    controls = bigdp.Box([-1], [1])
    disturbances = bigdp.Finite([-0.3, 0.1, 0.4])

    def dynamics(self, t, x, u, d):
        return 14 * u[0] - x[0], u[0] * x[2] + 2 * d[0], d[0] - u[0] * x[1]


def test_long_moves_at_corners_are_bit_identical(monkeypatch, tmp_path):
    grid = bigdp.Grid([-1] * 3, [1] * 3, [40, 17, 21])
    problem = bigdp.Reachability(Rotors(), grid, bigdp.shapes.ball([0, 0], 0.5, axes=[1, 2]), goal="avoid", times=0.07)
    assert bigdp.plan(problem).steps < 0.07 * 15 / grid.spacing[0] / 3
    assert_same_bits_however_solved(problem, np.random.default_rng(0), monkeypatch, tmp_path)


class Thruster(bigdp.System):
    controls = bigdp.Ball([0, 0], 1)

    def dynamics(self, t, x, u, d):
        return u[0] * np.cos(x[3]) + u[1], x[0] - u[1] * np.sin(x[3]), 0.3, 0.5 * u[0]


def test_a_ball_that_mixes_axes_is_bit_identical_in_rows_of_any_length(monkeypatch, tmp_path):
    grid = bigdp.Grid([-1] * 4, [1] * 4, [13, 9, 7, 50])
    assert Rows(choose_chunking(grid.shape, "float32")).lengthened.length == 350
    problem = bigdp.Reachability(Thruster(), grid, bigdp.shapes.ball([0, 0], 0.5, axes=[0, 1]), goal="avoid", times=0.2)
    assert_same_bits_however_solved(problem, np.random.default_rng(0), monkeypatch, tmp_path)
    with monkeypatch.context() as short:
        short.setattr(Rows, "lengthened", property(lambda rows: rows))
        short.setenv("BIGDP_MACHINE", "vector_bytes=16")
        compiled.cache_clear()
        in_short_rows = bigdp.solve(problem, progress=False)
    compiled.cache_clear()
    assert same_bits(in_short_rows.values, bigdp.solve(problem, progress=False).values)


def assert_same_bits_however_solved(problem, rng, monkeypatch, tmp_path):
    grid = problem.grid
    with monkeypatch.context() as unfused:
        unfused.setattr(Blocking, "choices", lambda chunking: ())
        expected = bigdp.solve(problem, threads=1, progress=False)

    shrink(monkeypatch, grid.size * 4 // int(rng.integers(8, 40)))
    threads = int(rng.integers(1, 6))
    least, resident = budget_range(problem, threads)
    for number, memory in enumerate([least, int(rng.uniform(least, resident)), 10**9]):
        result = bigdp.solve(problem, store=tmp_path / str(number), memory=memory, threads=threads, progress=False)
        assert same_bits(result.values, expected.values), bigdp.plan(problem, memory=memory, threads=threads)


@pytest.mark.parametrize(
    "shape, periodic, scheme, dtype",
    [((5, 4, 5, 3), [2], "split", "float16"), ((4, 7, 7), [], "weno3", "float32"), ((6, 53), [1], "eno2", "float64"),
     ((19,), [], "eno2", "float16")],
)  # fmt: skip
def test_no_width_of_vector_changes_a_bit(monkeypatch, shape, periodic, scheme, dtype):
    grid = bigdp.Grid([-1] * len(shape), [1.5] * len(shape), shape, periodic=periodic)
    target = np.random.default_rng(0).normal(size=shape)
    problem = bigdp.Reachability(Swirl(grid.ndim), grid, target, goal="avoid", times=0.3, scheme=scheme, dtype=dtype)

    def solved(vector_bytes):
        monkeypatch.setenv("BIGDP_MACHINE", f"vector_bytes={vector_bytes}")
        compiled.cache_clear()
        return bigdp.solve(problem, threads=1, progress=False).values

    assert same_bits(solved(16), solved(32)) and same_bits(solved(32), solved(64))
