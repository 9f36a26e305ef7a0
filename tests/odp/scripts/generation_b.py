"""All three solvers and a plot, in the API whose solvers take a `plot_option`. Writes into the folder argv[1]."""

import math
import sys

import heterocl as hcl
import numpy as np
from odp.dynamics.DubinsCapture import DubinsCapture
from odp.dynamics.DubinsCar import DubinsCar
from odp.Grid.GridProcessing import Grid
from odp.Plots.plot_options import PlotOptions
from odp.Shapes.ShapesFunctions import CylinderShape
from odp.solver import HJSolver, TTRSolver, computeSpatDerivArray, solveValueIteration

folder = sys.argv[1]
g = Grid(np.array([-3.0, -3.0, -math.pi]), np.array([3.0, 3.0, math.pi]), 3, np.array([21, 19, 16]), [2])
target = CylinderShape(g, [2], np.zeros(3), 0.8)
tau = np.arange(start=0, stop=0.5 + 1e-5, step=0.25)
shown = PlotOptions(do_plot=True, plot_type="set", plotDims=[0, 1, 2], slicesCut=[], save_fig=True,
                    filename=folder + "/set", interactive_html=True)  # fmt: skip
tube = HJSolver(DubinsCapture(), g, target, tau, {"TargetSetMode": "minVWithV0"}, shown, saveAllTimeSteps=True)
slope = computeSpatDerivArray(g, tube[..., 0], deriv_dim=1, accuracy="low")
ttr = TTRSolver(DubinsCar(), g, target, 1e-4, PlotOptions(do_plot=False, plot_type="set", plotDims=[0, 1, 2]))


class Slippery:
    _bounds = np.array([[0.0, 8.0], [0.0, 6.0]])
    _ptsEachDim = np.array([9, 7])
    _actions = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    _goal = np.array([[6.0, 4.0]])
    _trans = np.zeros([2, 3])
    _gamma, _epsilon, _maxIters = np.array([0.9]), np.array([1e-5]), np.array([500])
    _useNN, _fillVal = np.array([1]), np.array([-400])

    def transition(self, sVals, iVals, action, bounds, trans, goal):
        with hcl.if_(hcl.or_(sVals[0] != goal[0, 0], sVals[1] != goal[0, 1])):
            trans[0, 0] = 0.8
            trans[1, 0] = 0.2
        for k in range(2):
            trans[0, k + 1] = sVals[k] + action[k]
            trans[1, k + 1] = sVals[k]

    def reward(self, sVals, iVals, action, bounds, goal, trans):
        reward = hcl.scalar(-1, "reward")
        with hcl.if_(hcl.and_(iVals[0] == 6, sVals[1] == goal[0, 1])):
            reward[0] = 10
        return reward[0]


np.savez(folder + "/out.npz", tube=tube, slope=slope, ttr=ttr, values=solveValueIteration(Slippery()))
