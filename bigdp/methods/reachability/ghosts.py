"""The values that a stencil sees beyond the edges of the grid."""

from bigdp.kernels.symbols import AWAY_FROM_ZERO, BEYOND, EDGE, INNER
from bigdp.model.reachability import TracedReachability
from bigdp.symbolic.expr import Expr, maximum, minimum

_GHOSTS = {"away": AWAY_FROM_ZERO, "linear": EDGE + BEYOND * (EDGE - INNER), "flat": EDGE}


def ghost_rules(problem: TracedReachability) -> tuple[Expr, ...]:
    """For `Stencil.ghosts`."""
    return tuple(_wall(problem) if rule == "wall" else _GHOSTS[rule] for rule in problem.settings.edges)


def _wall(problem: TracedReachability) -> Expr:
    """Each cell past the edge costs the control the same. A slope taken from the values could vanish, and a path
    would then slide along the edge for nothing.

    The cost stops growing once the loss is as deep as the grid is wide, so that the values can converge.
    """
    sign = 1 if problem.settings.goal == "reach" else -1
    loss = EDGE * sign
    deepest = problem.cell_change * max(problem.grid.shape)
    return minimum(loss + BEYOND * problem.cell_change, maximum(loss, deepest)) * sign
