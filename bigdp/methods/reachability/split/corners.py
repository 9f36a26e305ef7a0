"""The semi-Lagrangian update of axes that share an input: the best value over the corners of the inputs' set.

Boxes and finite sets make the Hamiltonian piecewise linear, with one piece for each corner. At a corner the axes share
nothing, so the value is shifted along each in turn. The players then choose among the corners' results. A ball takes
the corners of a polytope around it.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial, reduce
from itertools import permutations
from typing import Any

import numpy as np

from bigdp.expr.graph import ONE, SLOPE_NAMES, ZERO, Expr, greatest, least, make, symbol, total, walk
from bigdp.expr.linear import Terms, linear_terms
from bigdp.kernels.symbols import CENTRE, VALUE
from bigdp.methods.reachability.split.balls import Polytope, norm_entries, polytope_for
from bigdp.methods.reachability.split.limiter import Limits
from bigdp.methods.reachability.split.shift import ShiftUpdate, by_sign
from bigdp.methods.reachability.split.substep import BEFORE, Substep
from bigdp.methods.reachability.split.turns import Turn, choosers_last, depends_on, mirrored, turns
from bigdp.model.extremes import sign_of
from bigdp.model.grid import Grid

PIECEWISE = ("abs", "max", "min")  # how the best of a box's or a finite set's members appears in a Hamiltonian
_MOST_CORNERS = 36
_ROUNDING = 1e-12
# A minimiser picks the corner whose interpolation errs lowest, so a front creeps unless the errors are made to be high.
_WARY_BENDS = (0.5, 2)


def axes_in(atom: Expr) -> set[int]:
    """The axes whose slopes a term of the Hamiltonian holds."""
    return {int(name[1:]) for name in atom.symbols & SLOPE_NAMES}


@dataclass(frozen=True)
class Corner:
    """One choice of the shared inputs, as the shift that it leaves on each axis that moves."""

    shifts: tuple[ShiftUpdate, ...]

    def corners(self) -> Iterator["Corner"]:
        yield self


@dataclass(frozen=True)
class Contest:
    """The greatest of its options where `leaning` is positive, and else the least.

    With a `polytope`, they are its centre and corners, and the choice is over the ball inside it.
    """

    options: tuple["Corner | Contest", ...]
    leaning: Expr
    sign: int  # of the leaning, if that is the same everywhere; else 0
    polytope: Polytope | None = None

    def corners(self) -> Iterator[Corner]:
        return (corner for option in self.options for corner in option.corners())


class CornerUpdate:
    """Several axes that share inputs from boxes, finite sets or a ball."""

    method = "semi-Lagrangian"
    is_transport = True

    def __init__(self, choice: Corner | Contest) -> None:
        self._choice = choice
        self.corners = tuple(choice.corners())
        self.movers = tuple(shift for corner in self.corners for shift in corner.shifts)
        self.axes = tuple(sorted({shift.axis for shift in self.movers}))
        self.work = len(self.movers)

    def substeps(self, limits: Limits, reaches: Mapping[Any, int], is_reversed: bool) -> list[Substep]:
        """`reaches` has the most cells that each of the `movers` goes."""
        if limits.is_endless:
            limits = replace(limits, bends=_WARY_BENDS)
        chains = _Chains(limits, reaches, is_reversed)
        chains.add(chains.best(self._choice))
        return chains.substeps


class _Chains:
    """The substeps of an update, as they are worked out. A corner's last shift is compared with the best so far."""

    def __init__(self, limits: Limits, reaches: Mapping[Any, int], is_reversed: bool) -> None:
        self._limits, self._reaches, self._is_reversed = limits, reaches, is_reversed
        self.substeps: list[Substep] = []

    def add(self, substep: Substep) -> int:
        """Its number. Corners that begin alike share their first shifts."""
        if substep not in self.substeps:
            self.substeps.append(substep)
        return self.substeps.index(substep)

    def best(self, choice: Corner | Contest) -> Substep:
        """The substep that gives the choice's value. Those that it reads have been added."""
        if isinstance(choice, Corner):
            return self._shifted(choice)
        if choice.polytope:
            return self._best_in_ball(choice, choice.polytope)
        best = self.best(choice.options[0])
        for option in choice.options[1:]:
            other = self.best(option)
            name = f"best{len(other.sources)}"
            rivals = symbol(name), other.value
            value = by_sign(choice.leaning, choice.sign, greatest(*rivals), least(*rivals))
            best = Substep(value, {**other.sources, name: self.add(best)}, other.axes, other.trend)
        return best

    def _best_in_ball(self, choice: Contest, polytope: Polytope) -> Substep:
        ends = map(self.best, choice.options)
        sources = {f"corner{k}": BEFORE if end.value is CENTRE else self.add(end) for k, end in enumerate(ends)}
        centre, *corners = map(symbol, sources)
        sign = by_sign(choice.leaning, choice.sign, ONE, -ONE)
        return Substep(centre + polytope.best_gain([(corner - centre) * sign for corner in corners]) * sign, sources)

    def _shifted(self, corner: Corner) -> Substep:
        """A shift of over two cells is made in parts, which take turns with the other axes.

        Each takes its rate where the other axes are halfway through it. The mirror image of a step would not cancel
        the error of doing otherwise, since a player may choose another corner there, and gain from it at every step.
        """
        done, last = dict.fromkeys(corner.shifts, Fraction(0)), Substep(CENTRE)
        for place, turn in enumerate(self._order(corner)):
            shift = corner.shifts[turn.group]
            others = [other for other in corner.shifts if other is not shift]
            leads = {x.axis: total(x.rates) * float((done[x] - turn.middle) / len(x.rates)) for x in others}
            value = shift.value(self._limits, float(turn.length), min(self._reaches[shift], 2), leads)
            last = Substep(value, {VALUE: self.add(last) if place else BEFORE}, shift.axes, shift.trend)
            done[shift] = turn.end
        return last

    def _order(self, corner: Corner) -> list[Turn]:
        """Shifts that commute need no turns and no mirror image. The long ones go last, so that corners share more."""
        counts = [-(-self._reaches[shift] // 2) for shift in corner.shifts]
        if not any(depends_on(one, other) for one, other in permutations(corner.shifts, 2)):
            return sorted(turns(counts), key=lambda turn: (counts[turn.group], turn.group))
        return mirrored(turns(counts)) if self._is_reversed else turns(counts)


def corners_of(terms: Terms, grid: Grid, has_walls: bool, room: int = _MOST_CORNERS) -> Corner | Contest | None:
    """None unless the terms that hold several slopes are balls or piecewise linear, with at most `room` corners."""
    atom = next((atom for atom in terms if len(axes_in(atom)) > 1), None)
    if atom is None:
        axes = sorted(set().union(*map(axes_in, terms)))
        own = ({x: weight for x, weight in terms.items() if axes_in(x) == {axis}} for axis in axes)
        shifts = (ShiftUpdate(part, axis, grid) for part, axis in zip(own, axes))
        return Corner(tuple(choosers_last([shift for shift in shifts if shift.rates != (ZERO,)], lambda shift: True)))
    polytope = polytope_for(atom)
    if atom.op not in PIECEWISE and not polytope:
        return None
    weight = terms[atom]
    leaning = -weight if atom.op == "min" else weight
    others = total(own * other for other, own in terms.items() if other is not atom)
    options = []
    for piece in polytope.pieces(norm_entries(atom)) if polytope else _pieces(atom, has_walls, others is ZERO):
        rest = linear_terms(others + weight * piece, SLOPE_NAMES)
        option = corners_of(rest, grid, has_walls, room) if room > 0 else None
        if option is None:
            return None
        options.append(option)
        room -= sum(1 for _ in option.corners())
    return Contest(tuple(options), leaning, sign_of(leaning, grid), polytope)


def _pieces(atom: Expr, has_walls: bool, may_stand: bool) -> list[Expr]:
    """The expressions of which a term is the greatest, or for "min" the least.

    One that lies between others is never the best. But it lets a path run beside a wall, or stand on the floor of a
    valley, so it is kept where there are walls, or where it moves nothing and so costs nothing.
    """
    if atom.op == "abs":
        return [atom.args[0], -atom.args[0]] + [ZERO] * (has_walls or may_stand)
    pieces = [part for part in walk([atom], lambda part: part.op != atom.op) if part.op != atom.op]
    kept = pieces if has_walls else _outermost(pieces) + [ZERO] * may_stand
    pieces = [piece for piece in pieces if piece in kept]
    return min((_merged(pieces, atom.op, axis) for axis in sorted(axes_in(atom))), key=len)


def _merged(pieces: Sequence[Expr], best: str, axis: int) -> list[Expr]:
    """Pieces that differ only in the rate of one axis, as one piece. That axis's shift then chooses among them."""
    slope, alike = symbol(f"p{axis}"), defaultdict(list)
    for piece in pieces:
        terms = linear_terms(piece, SLOPE_NAMES)
        own = terms.pop(slope, ZERO) * slope
        alike[total(weight * atom for atom, weight in terms.items())].append(own)
    return [shared + reduce(partial(make, best), own) for shared, own in alike.items()]


def _outermost(pieces: Sequence[Expr]) -> list[Expr]:
    """The pieces that are no weighted mean of others, as those of the members inside a finite set's hull are."""
    from scipy.optimize import nnls  # it is slow to import, and few problems need it

    forms = [linear_terms(piece, piece.symbols) for piece in pieces]
    atoms = list(dict.fromkeys(atom for form in forms for atom in form))
    weights = np.array([[form.get(atom, ZERO).value for form in forms] for atom in atoms])
    points = np.vstack([weights / abs(weights).max(axis=1, keepdims=True), np.ones(len(pieces))])
    kept = list(range(len(pieces)))
    for number in range(len(pieces)):
        others = [other for other in kept if other != number]
        if others and nnls(points[:, others], points[:, number])[1] < _ROUNDING:
            kept = others
    return [pieces[number] for number in kept]
