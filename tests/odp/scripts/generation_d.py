"""All three solvers and a plot, in the newest API: no `dims`, no `iVals`. Writes into the folder argv[1]."""

import sys

import heterocl as hcl
import numpy as np
import odp
from odp.computeGraphs.CustomGraphFunctions import my_abs, my_sign
from odp.Grid import Grid
from odp.Plots import PlotOptions, plot_isosurface
from odp.solver import HJSolver, TTRSolver, computeSpatDerivArray, solveValueIteration


class Chase(odp.dynamics.DubinsCapture):
    dstb_state_dependent = False

    def opt_dstb(self, t, state, spat_deriv):
        return (-my_sign(spat_deriv[2]), 0, 0)


class Slippery:
    maxTransitions = 2

    def transition(self, sVals, u):
        rows = hcl.compute((2, 3), lambda *x: 0, "rows")
        rows[1, 1], rows[1, 2] = sVals[0], sVals[1]
        with hcl.if_(u < 1.5):
            sVals[0] += 1 - 2 * u
        with hcl.else_():
            sVals[1] += 5 - 2 * u[0]
        rows[0, 1], rows[0, 2] = sVals[0], sVals[1]
        with hcl.if_(my_abs(rows[1, 1] - 6) + my_abs(rows[1, 2] - 4) > 0.5):
            rows[0, 0], rows[1, 0] = 0.8, 0.2
        return rows

    def reward(self, sVals, u):
        return hcl.select(my_abs(sVals[0] - 6) + my_abs(sVals[1] - 4) > 0.5, -1, 10)


if __name__ == "__main__":
    folder = sys.argv[1]
    g = Grid([-3, -3, -np.pi], [3, 3, np.pi], [21, 19, 16], [2])
    target = odp.Shapes.CylinderShape(g, ignore_dims=[2], center=[0, 0, 0], radius=0.8)
    tube = HJSolver(Chase(), g, target, [0, 0.25, 0.5], {"TargetSetMode": "minVWithVTarget"}, True, "medium")
    ttr = TTRSolver(odp.dynamics.DubinsCar(), g, [target, np.ones_like(target)], epsilon=1e-4, verbose=False)
    values = solveValueIteration(Slippery(), Grid([0, 0], [8, 6], [9, 7]), np.arange(4), gamma=0.9, epsilon=1e-5)
    np.savez(folder + "/out.npz", tube=tube, slope=computeSpatDerivArray(g, tube[..., 0], 1), ttr=ttr, values=values)
    option = PlotOptions(plotDims=[0, 1, 2], save_fig=True, filename=folder + "/set", interactive_html=True)
    plot_isosurface(g, tube[..., 0], option)
