"""A HeteroCL-style 6D class through HJSolver, against its native twin. Prints JSON.

Times are of whole calls with a warm kernel cache, so they include tracing, building the target and copying the result.
"""

import argparse
import json
import time

import numpy as np

import bigdp
from bigdp.odp import heterocl as hcl
from bigdp.odp.grid import Grid
from bigdp.odp.reachability import SCHEMES, HJSolver
from bigdp.odp.shapes import CylinderShape

LOWER, UPPER = [-3, -3, -2, -2, -np.pi, -3], [3, 3, 2, 2, np.pi, 3]


class OldQuadrotor:
    def opt_ctrl(self, t, state, spat_deriv):
        thrust, torque = hcl.scalar(16, "thrust"), hcl.scalar(5, "torque")
        with hcl.if_(spat_deriv[3] * hcl.cos(state[4]) - spat_deriv[2] * hcl.sin(state[4]) > 0):
            thrust[0] = 2
        with hcl.if_(spat_deriv[5] > 0):
            torque[0] = -torque[0]
        return thrust[0], torque[0], 0, 0

    def opt_dstb(self, t, state, spat_deriv):
        wind = [hcl.scalar(0, "wind") for _ in range(4)]
        for k in range(2):
            with hcl.if_(spat_deriv[k] > 0):
                wind[k][0] = 0.2
            with hcl.elif_(spat_deriv[k] < 0):
                wind[k][0] = -0.2
        return tuple(one[0] for one in wind)

    def dynamics(self, t, state, uOpt, dOpt):
        ax, az = hcl.scalar(0, "ax"), hcl.scalar(0, "az")
        ax[0] = -uOpt[0] * hcl.sin(state[4])
        az[0] = uOpt[0] * hcl.cos(state[4]) - 9.81
        return state[2] + dOpt[0], state[3] + dOpt[1], ax[0], az[0], state[5], uOpt[1]


class Quadrotor(bigdp.System):
    controls, disturbances = bigdp.Box([2, -5], [16, 5]), bigdp.Box([-0.2, -0.2], [0.2, 0.2])

    def dynamics(self, t, x, u, d):
        return x[2] + d[0], x[3] + d[1], -u[0] * np.sin(x[4]), u[0] * np.cos(x[4]) - 9.81, x[5], u[1]


def old(nodes, horizon, accuracy):
    grid = Grid(LOWER, UPPER, 6, [nodes] * 6, [4])
    target = CylinderShape(grid, [2, 3, 4, 5], [0, 0], 1)
    method = {"TargetSetMode": "minVWithV0"}
    return HJSolver(OldQuadrotor(), grid, target, [0, horizon], method, accuracy=accuracy, progress=False)


def native(nodes, horizon, accuracy):
    grid, target = bigdp.Grid(LOWER, UPPER, nodes, periodic=[4]), bigdp.shapes.ball([0, 0], 1, axes=[0, 1])
    problem = bigdp.Reachability(Quadrotor(), grid, target, goal="reach", times=horizon, scheme=SCHEMES[accuracy])
    return bigdp.solve(problem, progress=False).values[-1]


def compare(nodes, horizon, accuracy, repeats):
    seconds, answers = {old: [], native: []}, {}
    for _ in range(repeats + 1):  # the first round compiles
        for solver, times in seconds.items():
            start = time.perf_counter()
            answers[solver] = solver(nodes, horizon, accuracy)
            times.append(time.perf_counter() - start)
    old_seconds, native_seconds = (min(times[1:]) for times in seconds.values())
    return {
        "grid": f"{nodes}^6",
        "accuracy": accuracy,
        "odp_seconds": round(old_seconds, 3),
        "native_seconds": round(native_seconds, 3),
        "share_of_native_speed": round(native_seconds / old_seconds, 3),
        "difference_at_99_percent": float(np.quantile(abs(answers[old] - answers[native]), 0.99)),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[12, 16], help="nodes on each axis")
    parser.add_argument("--horizon", type=float, default=0.1)
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    rows = [compare(nodes, args.horizon, accuracy, args.repeats) for nodes in args.nodes for accuracy in SCHEMES]
    print(json.dumps(rows, indent=2))
