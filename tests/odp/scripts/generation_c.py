"""All three solvers and the plots, in the API of the paper. Writes into the folder argv[1]."""

# ruff: noqa: F403, F405
import sys

import heterocl as hcl
from odp.dynamics import DubinsCar
from odp.Grid import Grid
from odp.Plots import PlotOptions, plot_valuefunction, visualize_plots
from odp.Shapes import *
from odp.solver import HJSolver, TTRSolver, computeSpatDerivArray, solveValueIteration


class Chase:
    def __init__(self, uMode="max", dMode="min"):
        self.uMode, self.dMode = uMode, dMode

    def opt_ctrl(self, t, state, spat_deriv):
        turn, unused = hcl.scalar(1, "turn"), hcl.scalar(0, "unused")
        switch = hcl.scalar(0, "switch")
        switch[0] = spat_deriv[0] * state[1] - spat_deriv[1] * state[0] - spat_deriv[2]
        with hcl.if_(switch >= 0), hcl.if_(self.uMode == "min"):
            turn[0] = -turn[0]
        with hcl.elif_(switch < 0), hcl.if_(self.uMode == "max"):
            turn[0] = -turn
        return (turn[0], unused[0], unused[0])

    def opt_dstb(self, t, state, spat_deriv):
        turn = hcl.scalar(1, "turn")
        with hcl.if_(spat_deriv[2] > 0):
            turn[0] = -1
        return (turn[0], 0, 0)

    def dynamics(self, t, state, uOpt, dOpt):
        x_dot, y_dot = hcl.scalar(0, "x_dot"), hcl.scalar(0, "y_dot")
        x_dot[0] = -1 + hcl.cos(state[2]) + uOpt[0] * state[1]
        y_dot[0] = hcl.sin(state[2]) - uOpt[0] * state[0]
        return (x_dot[0], y_dot[0], dOpt[0] - uOpt[0])


class Slippery:
    maxTransitions = 2

    def transition(self, sVals, iVals, u):
        rows = hcl.compute((self.maxTransitions, 3), lambda *x: 0, "rows")
        with hcl.if_(hcl.or_(iVals[0] != 6, iVals[1] != 4)):
            rows[0, 0] = 0.8
            rows[1, 0] = 0.2
        with hcl.for_(0, 2) as k:
            rows[0, k + 1] = sVals[k] + u[k]
            rows[1, k + 1] = sVals[k]
        return rows

    def reward(self, sVals, iVals, u):
        return hcl.select(hcl.and_(sVals[0] == 6, sVals[1] == 4), 10, -1)


folder = sys.argv[1]
g = Grid(minBounds=[-3, -3, -math.pi], maxBounds=[3, 3, math.pi], dims=3, pts_each_dim=[21, 19, 16], periodicDims=[2])
target = CylinderShape(g, [2], np.zeros(2), 0.8)
tube = HJSolver(Chase(), g, target, [0, 0.25, 0.5], {"TargetSetMode": "minVWithV0"}, saveAllTimeSteps=True)
slope = computeSpatDerivArray(g, tube[..., 0], 1)
ttr = TTRSolver(DubinsCar(uMode="min"), g, target, 1e-4)
moves = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
floor = Grid(np.array([0, 0]), np.array([8, 6]), 2, np.array([9, 7]))
values = solveValueIteration(Slippery(), floor, moves, np.array([0.9]), np.array([1e-5]), np.array([500]))
np.savez(folder + "/out.npz", tube=tube, slope=slope, ttr=ttr, values=values)

saved = {"do_plot": False, "save_fig": True, "interactive_html": True, "plotDims": [0, 1], "slicesCut": [8]}
visualize_plots(tube, g, PlotOptions(plot_type="set", filename=folder + "/set", **saved))
plot_valuefunction(g, ttr, PlotOptions(plot_type="value", filename=folder + "/value", **saved))
