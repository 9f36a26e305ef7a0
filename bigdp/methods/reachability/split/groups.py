"""The groups of axes that the Hamiltonian couples, and how each is advanced.

The Hamiltonian is a sum of terms. Axes whose slopes meet in one term, as they do where one input moves them both,
form a group. Each group's terms are a Hamiltonian of their own, and the split method applies these in turn.
"""

from collections.abc import Iterator, Set
from dataclasses import dataclass
from itertools import combinations

from bigdp.expr.graph import CONDITIONS, ONE, SLOPE_NAMES, ZERO, Expr, linked, substitute, total, walk
from bigdp.expr.linear import Terms, linear_terms
from bigdp.game.game import Game
from bigdp.kernels.symbols import CENTRE, VALUE
from bigdp.kernels.tables import SPAN
from bigdp.methods.reachability.split.balls import polytope_for
from bigdp.methods.reachability.split.corners import PIECEWISE, CornerUpdate, axes_in, corners_of
from bigdp.methods.reachability.split.coupled import CoupledUpdate, as_ball
from bigdp.methods.reachability.split.limiter import Limits
from bigdp.methods.reachability.split.shift import ShiftUpdate
from bigdp.methods.reachability.split.substep import Substep
from bigdp.methods.reachability.split.switches import with_switches_derived
from bigdp.methods.reachability.split.turns import choosers_last
from bigdp.model.grid import Grid

Group = ShiftUpdate | CornerUpdate | CoupledUpdate


@dataclass(frozen=True)
class SourceUpdate:
    """What changes a value where it stands: a `rate` in t, x and the value itself, by the midpoint rule."""

    rate: Expr
    is_transport = False

    def substeps(self, limits: Limits, reaches: object, is_reversed: bool) -> list[Substep]:
        halfway = CENTRE + self.rate * (SPAN * 0.5)
        return [Substep(CENTRE + substitute([self.rate], {CENTRE: halfway})[0] * SPAN)]


@dataclass(frozen=True)
class Splitting:
    """A Hamiltonian as the sum of its groups' and a `remainder`, which holds no slope."""

    groups: tuple[Group, ...]
    remainder: Expr


def split_hamiltonian(game: Game, grid: Grid, has_walls: bool = False) -> Splitting:
    """An axis on which nothing moves is in no group."""
    terms = linear_terms(with_switches_derived(game), SLOPE_NAMES)
    remainder = terms.pop(ONE, ZERO)
    groups = choosers_last(list(_groups(terms, game, grid, has_walls)), _has_choice)
    return Splitting(tuple(groups), remainder)


def _has_choice(group: Group) -> bool:
    return not isinstance(group, ShiftUpdate) or len(group.rates) > 1


def _groups(terms: Terms, game: Game, grid: Grid, has_walls: bool) -> Iterator[Group]:
    for atoms in sorted(linked(terms, axes_in), key=lambda atoms: min(axes_in(total(atoms)))):
        own = {atom: weight for atom, weight in terms.items() if atom in atoms}
        for bundle in _bundles(own, grid):
            if _is_transport(bundle) and (corners := corners_of(bundle, grid, has_walls)):
                yield CornerUpdate(corners)
                yield from _groups({atom: own[atom] for atom in own if atom not in bundle}, game, grid, has_walls)
                break
        else:
            axes, is_transport = tuple(sorted(axes_in(total(atoms)))), _is_transport(own)
            if len(axes) == 1 and is_transport:
                yield ShiftUpdate(own, axes[0], grid)
            else:
                yield CoupledUpdate(own, axes, game.speeds, grid, is_transport)


def _bundles(terms: Terms, grid: Grid) -> Iterator[Terms]:
    """The terms that might take a corner update together, best first: those of two shared inputs, or else of one, with
    all that move one of their axes alone. More inputs would multiply the corners, so they take turns.

    A ball goes by itself, and only if it has no upwind flux, which is cheaper.
    """
    shared = [atom for atom in terms if len(axes_in(atom)) > 1 and atom.op in PIECEWISE]
    pairs = (pair for pair in combinations(shared, 2) if axes_in(pair[0]) & axes_in(pair[1]))
    balls = [x for x in terms if len(axes_in(x)) > 1 and polytope_for(x) and not as_ball(x, terms[x], grid)]
    for atoms in (*pairs, *combinations([*shared, *balls], 1)):
        alone = [{axis} for atom in atoms for axis in axes_in(atom)]
        yield {atom: weight for atom, weight in terms.items() if atom in atoms or axes_in(atom) in alone}


def _is_transport(terms: Terms) -> bool:
    """Whether their sum only carries values from place to place."""
    hamiltonian = total(weight * atom for atom, weight in terms.items())
    return _is_homogeneous(hamiltonian, SLOPE_NAMES) and VALUE not in hamiltonian.symbols


def _is_homogeneous(hamiltonian: Expr, slopes: Set[str]) -> bool:
    """Whether H(k p) = k H(p) for k > 0, as far as its form shows. Then it only carries values from place to place.

    A running cost makes it false, and so does a hand-written optimum that saturates.
    """
    degrees: dict[Expr, float | None] = {}  # None where there is none; ZERO has every degree
    for current in walk([hamiltonian], lambda part: part.symbols.isdisjoint(slopes)):
        if current.symbols.isdisjoint(slopes):
            degrees[current] = 0
        elif not current.args:
            degrees[current] = 1
        elif current.op == "search" and not current.value.gives_member:
            degrees[current] = 1 if _is_homogeneous(current.value.opened(current.args), slopes) else None
        else:
            degrees[current] = _degree(current, [degrees[arg] for arg in current.args])
    return degrees[hamiltonian] == 1


def _degree(current: Expr, degrees: list[float | None]) -> float | None:
    known = [degree for degree in degrees if degree is not None]
    if len(known) < len(degrees):
        return None
    if current.op == "mul":
        return known[0] + known[1]
    if current.op == "div":
        return known[0] - known[1]
    if current.op == "sqrt":
        return known[0] / 2
    operands = list(zip(current.args, known))[current.op == "select" :]
    shared = {degree for arg, degree in operands if arg is not ZERO}
    if len(shared) > 1:
        return None
    degree = shared.pop()
    if current.op in ("add", "sub", "neg", "abs", "min", "max", "select"):
        return degree
    return 0 if degree == 0 or current.op in CONDITIONS or current.op == "atan2" else None
