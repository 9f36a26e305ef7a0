"""hj_reachability's `solve` and `step`, as a layer over bigdp's solver. Importing it imports JAX."""

from bigdp.hj.solver import solve, step
from bigdp.hj.systems import system

__all__ = ["solve", "step", "system"]
