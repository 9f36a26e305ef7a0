"""The range of a tube's values. Its floor stops a cubic's dips, and ghosts that feed on themselves."""

import math
from collections.abc import Container, Set

from bigdp.expr.graph import Expr, coordinate, substitute
from bigdp.fields.field import Field, Formula
from bigdp.model.extremes import LEAST, SLIGHT_WORK, bounds, extreme
from bigdp.problems.reachability import TracedReachability

_VALUES = frozenset({"stepped", "previous"})
_LEAST_HEIGHT = 6  # cells, so that no plain slope of a coarse grid is taken for a jump


def only_bounds(postprocess: Expr, by: Container[str] = ("min", "max")) -> bool:
    """Whether it does no more than hold the value below or above fields, so that it may be applied at any time."""
    if postprocess.op in by:
        return all(only_bounds(arg, by) for arg in postprocess.args)
    return postprocess.value == "stepped" or postprocess.symbols.isdisjoint(_VALUES)


def floor_of(problem: TracedReachability) -> float:
    """For a Hamiltonian that only carries values from place to place; -inf where there is no floor."""
    settings, grid = problem.settings, problem.grid
    rules = dict(enumerate(settings.edges or ("away",) * grid.ndim))
    if not settings.tube or (settings.goal == "avoid" and "wall" in rules.values()):
        return -math.inf
    open_axes = {axis for axis, rule in rules.items() if rule in ("away", "linear") and not grid.wraps[axis]}

    def least(part: Expr) -> float:
        if part.op == "min":
            return min(map(least, part.args))
        if part.op == "max":  # either side is a bound, and the first is the one that holds the value
            return least(next((arg for arg in part.args if arg.symbols & _VALUES), part.args[0]))
        if part.op == "symbol" and part.value in _VALUES:
            return math.inf
        if part.op == "symbol" and part.value in problem.fields:
            return _least_of_field(problem.fields[part.value], open_axes)
        is_known = part.symbols.isdisjoint({*_VALUES, *problem.fields})
        return _least_of_field(Formula(part, grid), open_axes) if is_known else -math.inf

    constants = [rule for rule in settings.edges if isinstance(rule, float)]
    return min(least(problem.start), least(problem.postprocess), *constants)


def height_of(problem: TracedReachability, floor: float) -> float:
    """How high a tube's value is at the start, or infinity if the `floor` keeps it from growing deeper than that."""
    if not problem.settings.tube:
        return math.inf
    at_start = {name: [*field.arrays, field][0].summary_over((0, 0)) for name, field in problem.fields.items()}
    height = at_start.get("initial", at_start["target"]).greatest
    if "obstacle" in at_start:
        height = max(height, -at_start["obstacle"].least)
    return max(height, _LEAST_HEIGHT * problem.cell_change) if 0 < height < -floor else math.inf


def _least_of_field(field: Field, open_axes: Set[int]) -> float:
    """On the grid, unless the field goes on falling past an open edge: the true value may then come from out there."""
    if field.moves and field.arrays:  # a slice that is appended later must not change the earlier steps
        return -math.inf
    grid, least, open_axes = field.grid, field.summary.least, open_axes & set(field.axes)
    if field.expression is None:
        return -math.inf if open_axes and least < field.arrays[0].survey.least_inside else least
    anywhere = bounds(field.expression, grid, beyond=open_axes)[0]
    for axis in open_axes if anywhere < least else ():
        for position in (grid.lower[axis] - grid.spacing[axis], grid.upper[axis] + grid.spacing[axis]):
            (just_past,) = substitute([field.expression], {coordinate(axis): position})
            if extreme(just_past, grid, LEAST, work=SLIGHT_WORK).bound < least:
                return anywhere
    return least
