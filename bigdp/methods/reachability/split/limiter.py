"""The limits on interpolation, which keep it from overshooting at a kink or a jump."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from bigdp.expr.graph import FALSE, Expr, Operand, greatest, least, node, select


def limited(half_bend: Expr, own: Expr, next_one: Expr, convex: float = 1, concave: float = 1) -> Expr:
    """Half the second difference over a cell, given its estimate and the second differences at the cell's two ends.

    It is no larger than either of those, times the factor for its sign, and zero if they differ in sign. With factors
    of 1, that is the monotonised central limiter.
    """
    factor = select(own > 0, convex, concave)
    return node("minmod", (own * factor, next_one * factor, half_bend))


@dataclass(frozen=True)
class Limits:
    """What keeps the errors of interpolation from adding up over a long horizon."""

    control_sign: int  # -1 if the control minimises, and 1 if it maximises
    has_walls: bool = False
    is_endless: bool = False  # whether the solve goes on until its front stops, as a march does
    may_dip: Expr = FALSE  # where a minimiser may take the cubic's best value between nodes
    is_opposed: bool = False  # whether an obstacle or the like pushes values back against the control
    height: float = math.inf  # of the target's positive side, if its negative side may outgrow that
    bends: tuple[float, float] = (1, 1)  # the factors for `limited`

    def no_better_than(self, rises: Sequence[Expr], change: Expr) -> Expr:
        """A change from a node, but no better for the control than none, or than the best of the rises to some others.

        A cubic goes a little past its nodes. The control would pick that at every step, and win what it cannot.
        """
        if self.control_sign > 0:
            return least(greatest(*rises, 0), change)
        return select(self.may_dip, change, greatest(least(*rises, 0), change))

    def levelled(self, change: Expr, own: Expr, cells: Operand = 1) -> Expr:
        """The change over a move of that many cells, from a node whose value is `own`, with a cliff cut short.

        Where paths part, the value tends to a jump, and interpolation eats into the jump's smaller side. So a value
        that is already as deep as the target is high falls by at most half that in a cell, and the sides stay level.
        """
        if self.height == math.inf:
            return change
        return greatest(least(-0.5 * self.height, -1.5 * self.height - own) * cells, change)
