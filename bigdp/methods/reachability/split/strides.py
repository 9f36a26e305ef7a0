"""How far an axis may move before the other axes, and the fields, must see where it is."""

import math
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from bigdp.expr.evaluate import Evaluator
from bigdp.expr.graph import TIME, ZERO, Expr, axes_of, maximum, minimum, substitute, symbol, total, walk
from bigdp.expr.intervals import enclose
from bigdp.fields.field import Field, Formula
from bigdp.fields.lines import FEW_NODES, neighbours
from bigdp.methods.reachability.split.corners import Corner
from bigdp.methods.reachability.split.walls import Wall
from bigdp.model.extremes import grid_ranges
from bigdp.model.grid import Grid
from bigdp.model.nodes import node_count

_SHARE_OF_AXIS, _SHARE_OF_CIRCLE, _SHARE_OF_WAVE = 1 / 3, 1 / 8, 1 / 4
_EDGE_MARGIN = 2  # cells, since that is how long a move towards the edge may be
_HUGE = 1e30  # in place of infinity, which a field may hold
_MOST_NODES = 2**22  # of a formula whose edge is sought


class Strides:
    """The limits on moves along each axis.

    `rates` has the rates of each set of axes that move together. The postprocess depends on the `watched` axes. It
    matters to the set only near the edges of the `walls`, or everywhere if there are none.
    """

    def __init__(
        self, grid: Grid, rates: Sequence[tuple[tuple[int, ...], Expr]], watched: frozenset[int], walls: Sequence[Wall]
    ) -> None:
        self.grid, self._rates, self.watched, self._walls = grid, rates, watched, walls
        self.most_cells = cache(self._most_cells)

    def _most_cells(self, axis: int) -> float:
        """The cells that it may move between two updates of the other axes, without aliasing a wave in their rates."""
        grid = self.grid

        def is_small(part: Expr) -> bool:
            return node_count(part, grid) <= FEW_NODES // 4 and all(name[0] in "xi" for name in part.symbols)

        rates = substitute([rate for axes, rate in self._rates if axis not in axes], {TIME: 0})
        parts = [Formula(part, grid) for part in walk(rates, is_small) if is_small(part) and axis in axes_of(part)]
        share = _SHARE_OF_CIRCLE if grid.wraps[axis] else _SHARE_OF_AXIS
        return max(1, min([grid.shape[axis] * share, *(_wavelength(part, axis) * _SHARE_OF_WAVE for part in parts)]))

    def crossing_rate(self, corners: Sequence[Corner]) -> float:
        """The most cells per unit time at which any of the corners crosses the edge of a set; infinity if not known.

        A move along an edge may be long, but one towards it could jump the set.
        """
        if not self._walls or not all(_has_known_edge(wall.field) for wall in self._walls):
            return math.inf
        return float(max((rate for wall in self._walls for rate in _crossing_rates(wall, corners)), default=0))


def _wavelength(part: Field, axis: int) -> float:
    """In cells, that of the sine whose first and second differences have the same ratio, summed over all nodes."""
    values = part.read((slice(None),) * part.grid.ndim).astype(float)
    rises, bends = (np.nansum(abs(np.diff(values, order, axis))) for order in (1, 2))
    return float(2 * math.pi * rises / bends) if 0 < bends < math.inf else math.inf


def _has_known_edge(field: Field) -> bool:
    has_inner_nodes = all(field.shape[axis] > 2 for axis in field.axes)
    return has_inner_nodes and not field.moves and (field.expression is None or field.size <= _MOST_NODES)


def _crossing_rates(wall: Wall, corners: Sequence[Corner]) -> Iterator[float]:
    """The fastest in each of some parts of its edge."""
    crossing = Evaluator([maximum(*(_crossing(wall, corner) for corner in corners))])
    for inputs in _near_edge(wall.field):
        yield np.nan_to_num(np.max(crossing(inputs)[0]), nan=math.inf)


def _crossing(wall: Wall, corner: Corner) -> Expr:
    """A bound on a corner's cells per unit time along the normal n0, n1, ...

    Interpolation reaches across a thin wall from any move of over a cell, so there each axis counts by itself.
    """
    ranges = {symbol(f"n{axis}"): _cell_rates(corner, axis, wall.field) for axis in wall.field.axes}
    if wall.may_be_thin:
        return maximum(0, *(abs(end) for ends in ranges.values() for end in ends))
    across = [(low * normal, high * normal) for normal, (low, high) in ranges.items()]
    return maximum(total(maximum(*ends) for ends in across), -total(minimum(*ends) for ends in across))


def _cell_rates(corner: Corner, axis: int, field: Field) -> tuple[Expr, Expr]:
    """The least and the greatest along an axis, over all the axes that a field does not depend on."""
    grid, known = field.grid, grid_ranges(field.grid)
    others = {symbol(name): ends for name, ends in known.items() if axes_of(symbol(name))[0] not in field.axes}
    rates = [rate / grid.spacing[axis] for shift in corner.shifts if shift.axis == axis for rate in shift.rates]
    lows, highs = zip(*(enclose(rate, others) for rate in rates or [ZERO]))
    return minimum(*lows), maximum(*highs)


def _near_edge(field: Field) -> Iterator[dict[str, np.ndarray]]:
    """Batches of the inner nodes near a set's edge, as their coordinates, node numbers and normals.

    A normal's entries sum to 1 in size, so that no move of a cell on each axis crosses more than one cell of it.
    """
    for box in field.boxes():
        values, slopes, is_beside = field.read(box).astype(float), {}, np.False_
        for axis in field.axes:
            before, _, after = neighbours(field, box, values, axis, range(-1, 2))
            slopes[axis] = (after.clip(-_HUGE, _HUGE) - before.clip(-_HUGE, _HUGE)) / 2
            is_beside = is_beside | ((before < 0) != (after < 0))
        steepness = sum(map(abs, slopes.values()), np.zeros(values.shape))
        near = np.nonzero((steepness > 0) & (is_beside | (abs(values) < _EDGE_MARGIN * steepness)))
        if len(near[0]):
            normals = {f"n{axis}": slope[near] / steepness[near] for axis, slope in slopes.items()}
            yield normals | field.grid.node_inputs({axis: near[axis] + box[axis].start for axis in field.axes})
