"""Small systems and a solve, for the tests of answers that could be wrong in silence."""

import warnings

import numpy as np

import bigdp
from bigdp import Ball, Box, Grid, shapes

PLANE = Grid([-2, -2], [2, 2], 41)
X, Y = np.meshgrid(*PLANE.axes, indexing="ij")
CELL = PLANE.spacing[0]
DISC = shapes.ball([0, 0], 0.5)
UNIT = Box([-1], [1])
BOTH_METHODS = ("eno2", "split")


class Model(bigdp.System):
    def __init__(self, rates, controls=None, disturbances=None):
        self.rates, self.controls, self.disturbances = rates, controls, disturbances

    def dynamics(self, t, x, u, d):
        return self.rates(t, x, u, d)


def walker(speed=1.0):
    return Model(lambda t, x, u, d: u, Ball([0, 0], speed))


def solve(system, grid, target, *, goal="reach", **options):
    """A warning is an error, as a sound problem must give none."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", bigdp.BigdpWarning)
        return solve_loudly(system, grid, target, goal=goal, **options)


def solve_loudly(system, grid, target, *, goal="reach", **options):
    return bigdp.solve(bigdp.Reachability(system, grid, target, goal=goal, **options), threads=1, progress=False)


def plan(system, grid, target, *, goal="reach", **options):
    return bigdp.plan(bigdp.Reachability(system, grid, target, goal=goal, **options), threads=1)
