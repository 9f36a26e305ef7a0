"""The modules that scripts import, under the names `odp` and `heterocl`."""

import math
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy as np

from bigdp.errors import InputError
from bigdp.odp import derivatives, dynamics, graph_functions, grid, heterocl, plots, shapes, sweeps, trajectories
from bigdp.odp.reachability import HJSolver

_DYNAMICS_MODULES = {"Humanoid_6D": "Humannoid6D_sys1"}


def _exports(module: ModuleType) -> dict[str, Any]:
    return {name: getattr(module, name) for name in module.__all__}


def _contents() -> dict[str, dict[str, Any]]:
    """Parents come before their children."""
    usual = {"hcl": heterocl, "math": math, "np": np}  # scripts get these from their star imports
    solvers = (HJSolver, sweeps.TTRSolver, sweeps.solveValueIteration, derivatives.computeSpatDerivArray)
    classes = _exports(dynamics)
    return {
        "odp": {},
        "odp.solver": usual | {solver.__name__: solver for solver in solvers},
        **dict.fromkeys(("odp.Grid", "odp.Grid.GridProcessing"), _exports(grid)),
        **dict.fromkeys(("odp.Shapes", "odp.Shapes.ShapesFunctions"), _exports(shapes)),
        **dict.fromkeys(("odp.Plots", "odp.Plots.plotting_utilities", "odp.Plots.plot_options"), _exports(plots)),
        **dict.fromkeys(("odp.compute_trajectory", "odp.compute_trajectory_TTR"), _exports(trajectories)),
        **dict.fromkeys(("odp.computeGraphs", "odp.computeGraphs.CustomGraphFunctions"), _exports(graph_functions)),
        "odp.dynamics": classes,
        **{f"odp.dynamics.{_DYNAMICS_MODULES.get(name, name)}": usual | {name: one} for name, one in classes.items()},
    }


def install() -> None:
    """Make `import odp` and `import heterocl` give this layer, for the rest of the process. It may be called again."""
    if sys.modules.get("heterocl") is heterocl and "odp" in sys.modules:
        return
    for name in ("odp", "heterocl"):
        if sys.modules.get(name, heterocl) is not heterocl:
            raise InputError(f"Another {name} is already imported. Restart Python, and call bigdp.odp.install() first.")
    sys.modules["heterocl"] = heterocl
    for name, contents in _contents().items():
        module = sys.modules[name] = ModuleType(name)
        vars(module).update(contents, __path__=[], __spec__=ModuleSpec(name, None, is_package=True))
        parent, _, child = name.rpartition(".")
        if parent:  # a class keeps the name that it shares with its module
            vars(sys.modules[parent]).setdefault(child, module)
