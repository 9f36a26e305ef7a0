"""The best value over a ball of inputs, from the values at its centre and at the corners of a polytope around it.

That is a hexagon or an icosahedron. Its corners lie in opposite pairs on lines at equal angles, which are just enough
to fix a quadratic. So the update is second order, though it tries few directions.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from bigdp.expr.graph import ZERO, Expr, Operand, greatest, least, norm, summands, total

_TINY = 1e-30  # keeps a level value from dividing zero by zero


@dataclass(frozen=True)
class Polytope:
    """`lines` are unit vectors, with a corner either way along each. The ball reaches `inradius` of the way there."""

    lines: tuple[tuple[float, ...], ...]
    inradius: float

    def pieces(self, entries: Sequence[Expr]) -> list[Expr]:
        """What stands for the norm of these entries at the centre, and then at each corner."""
        ahead = [_dot(entries, [share / self.inradius for share in line]) for line in self.lines]
        return [ZERO, *(piece for one in ahead for piece in (one, -one))]

    def best_gain(self, gains: Sequence[Expr]) -> Expr:
        """The most that the ball gains over its centre, given the gain at each corner.

        A quadratic fits badly at a kink. So the result is held between the best corner's gain and the ball's share of
        that, which also keeps it from making a new extreme value.
        """
        best = greatest(0, *gains)
        return least(best, greatest(best * self.inradius, self._top_of_quadratic(gains[::2], gains[1::2])))

    def _top_of_quadratic(self, ahead: Sequence[Expr], behind: Sequence[Expr]) -> Expr:
        """The greatest of g.u + m + u.Qu over unit vectors u, where Q has no trace.

        With n the direction of g, that is m + |g + 2Qn| - n.Qn, to second order in Q.
        """
        count, ndim = len(self.lines), len(self.lines[0])
        slope = self._along_lines([(a - b) * (self.inradius / 2 * ndim / count) for a, b in zip(ahead, behind)])
        bends = [(a + b) * (self.inradius**2 / 2) for a, b in zip(ahead, behind)]
        mean_bend, per_length = total(bends) * (1 / count), 1 / (norm(slope) + _TINY)
        direction = [own * per_length for own in slope]
        squared_sine = count * (ndim - 1) / (ndim * (count - 1))  # of the angle between two lines
        leans = [(bend - mean_bend) * (1 / squared_sine) for bend in bends]
        pull = self._along_lines([lean * _dot(direction, line) for lean, line in zip(leans, self.lines)])
        return mean_bend + norm([own + other * 2 for own, other in zip(slope, pull)]) - _dot(direction, pull)

    def _along_lines(self, lengths: Sequence[Expr]) -> list[Expr]:
        """The sum of vectors of these lengths, one along each line."""
        return [_dot(lengths, shares) for shares in zip(*self.lines)]


def _dot(a: Sequence[Expr], b: Sequence[Operand]) -> Expr:
    return total(x * y for x, y in zip(a, b))


_GOLDEN = (1 + math.sqrt(5)) / 2
_SHORT, _LONG = 1 / math.hypot(1, _GOLDEN), _GOLDEN / math.hypot(1, _GOLDEN)
_HEXAGON = Polytope(((1, 0), (0.5, math.sqrt(0.75)), (-0.5, math.sqrt(0.75))), math.sqrt(0.75))
_ICOSAHEDRON = Polytope(
    tuple(line for a in (_SHORT, -_SHORT) for line in ((0, a, _LONG), (a, _LONG, 0), (_LONG, 0, a))),
    math.sqrt((5 + 2 * math.sqrt(5)) / 15),
)


def polytope_for(atom: Expr) -> Polytope | None:
    """None unless a term of the Hamiltonian is that of a ball of two or three inputs."""
    return {2: _HEXAGON, 3: _ICOSAHEDRON}.get(len(norm_entries(atom)))


def norm_entries(atom: Expr) -> list[Expr]:
    """The entries of which a term is the Euclidean norm, or none."""
    if atom.op == "abs":
        return [atom.args[0]]
    squares = summands(atom.args[0]) if atom.op == "sqrt" else []
    return [x.args[0] for x in squares] if all(x.op == "mul" and x.args[0] is x.args[1] for x in squares) else []
