"""Version 1 of the store format. The stores in version1/ are never made again: users have others like them.

If a fingerprint here changes, an upgrade would refuse to resume their solves. Undo the change to the trace.
"""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import store_cases as cases
import xarray
from small_machine import same_bits

import bigdp
from bigdp import shapes
from bigdp.chunking import choose_chunking
from bigdp.store.metadata import Header
from bigdp.store.reader import read_status, verify

FIXTURES = Path(__file__).parent / "version1"
GRID = bigdp.Grid([-1, -1, -math.pi], [1, 1, math.pi], [6, 5, 4], periodic=[2])
ARRAY = np.arange(120.0).reshape(6, 5, 4) / 64 - 1


class Everything(bigdp.System):
    """One of each thing that can be traced."""

    controls = bigdp.Product(bigdp.Box([-1], [2]), bigdp.Ball([0, 0], 0.5))
    disturbances = bigdp.Finite([[0.0], [0.25]])
    wind = bigdp.Table(bigdp.Grid([-1], [1], [3]), [0.5, 0.0, 0.25])

    def dynamics(self, t, x, u, d):
        drift = np.array([[0.0, 1.0], [-2.0, 0.5]]) @ np.array([x[0], x[1]])
        grip = 1.0 if x[0] > 0.5 and x[1] <= 0 else math.exp(-abs(x[1])) / 2
        turn = max(x[0] ** 2, min(np.sqrt(2 + x[1]), 1.5)) - np.arctan2(x[0], 2.0) * np.tanh(x[1])
        return drift[0] + math.cos(x[2]) + u[1], drift[1] + grip * u[2] + self.wind(x[0]), turn + u[0] + d[0] * x[1]


class Steered(bigdp.System):
    controls = bigdp.Box([-1], [1])

    def dynamics(self, t, x, u, d):
        return np.sin(x[2] + t), x[0] - x[1], u[0]

    def optimal_control(self, t, x, p):
        return (-1.0 if p[2] > 0 else 1.0,)


class Gamble(bigdp.MDP):
    actions = np.array([-0.5, 0.5])

    def transition(self, x, a):
        return [(0.75, (x[0] + a[0], x[1], x[2])), (0.25, (x[0], x[1] * a[0], x[2] + 1))]

    def reward(self, x, a):
        return -(x[0] ** 2) - abs(a[0])

    def terminal(self, x):
        return x[1] > 0.9


def every_shape():
    round_ones = shapes.ball([0, 3], 0.5, axes=[0, 2]) | shapes.ellipsoid([0, 0], [0.5, 0.25], axes=[0, 1])
    return round_ones & ~shapes.box([0], [0.5], axes=[1]) | shapes.below(0, -0.9) | shapes.above(1, 0.9)


PROBLEMS = {
    "cart": cases.problem,
    "everything": lambda: bigdp.Reachability(Everything(), GRID, every_shape(), goal="avoid", times=1, initial=ARRAY),
    "steered": lambda: bigdp.Reachability(Steered(), GRID, lambda t, x: x[0] - t, goal="reach", times=1),
    "time to reach": lambda: bigdp.TimeToReach(Everything(), GRID, every_shape(), obstacle=ARRAY),
    "value iteration": lambda: bigdp.ValueIteration(Gamble(), GRID, discount=0.9),
}
FINGERPRINTS = {
    "cart": "9106b4b49a68e5557e1df29eb5a6cf236616305a676aa77a2b5bc18568e59d0e",
    "everything": "8733633b370f4bded695778e30e0762b9c26031a88abaf01e7c22cacfe78d84b",
    "steered": "72db03c3af00ed7a4e590de54828d4e52a811dcd157400f41e286a76546d423c",
    "time to reach": "83181ce897c3bd84b8f0122f45a5684570599573fcafd9b0b130d2ed9829a5c3",
    "value iteration": "3c3861376b54d4823b581b09a838173dac739776e623eddf74f49669035f39b4",
}


def fingerprint(name):
    """With no scheme named, a problem takes the released default from a store that has it."""
    problem = PROBLEMS[name]()
    traced = problem.as_stored({"scheme": "eno2" if isinstance(problem, bigdp.Reachability) else "upwind"}).traced()
    return Header(traced.identity(), {}, choose_chunking(traced.grid.shape, traced.dtype)).fingerprint


@pytest.mark.parametrize("name", PROBLEMS)
def test_fingerprints_never_change(name):
    assert fingerprint(name) == FINGERPRINTS[name]


def copy_of(name, tmp_path):
    return shutil.copytree(FIXTURES / name, tmp_path / name)


def test_the_finished_store_opens_and_can_be_continued(tmp_path):
    store, longer = copy_of("finished", tmp_path), cases.problem([*cases.TIMES, 0.1])
    stored, expected = np.asarray(bigdp.open(store, cases.problem()).values), cases.uninterrupted(longer)
    assert read_status(store)["state"] == "finished" and verify(store) == (16, [])
    shown = xarray.open_zarr(store, consolidated=False)
    assert same_bits(shown["value"].values, stored) and shown.attrs["fingerprint"] == FINGERPRINTS["cart"]
    continued = np.asarray(bigdp.solve(longer, store=store, progress=False).values)
    assert same_bits(continued[:2], stored)
    np.testing.assert_allclose(continued, expected, atol=1e-5)  # it was written on another processor


def test_the_unfinished_store_resumes(tmp_path):
    store = copy_of("unfinished", tmp_path)
    status = read_status(store)
    assert (status["state"], status["steps_done"], verify(store)) == ("stopped", 3, (16, []))
    result = bigdp.solve(cases.problem(), store=store, progress=False)
    assert read_status(store)["last_run"]["first_step"] == 3
    np.testing.assert_allclose(
        np.asarray(result.values), np.asarray(bigdp.open(FIXTURES / "finished").values), atol=1e-5
    )
