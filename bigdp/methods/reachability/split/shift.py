"""The semi-Lagrangian update of a single axis: the best value within reach along it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

from bigdp.expr.graph import (
    ONE,
    ZERO,
    Expr,
    axes_of,
    coordinate,
    greatest,
    least,
    make,
    maximum,
    minimum,
    node,
    node_number,
    select,
    substitute,
    symbol,
    total,
)
from bigdp.expr.linear import Terms, linear_terms
from bigdp.kernels.symbols import CENTRE, RARELY, tap
from bigdp.kernels.tables import SPAN, tabulated_apart
from bigdp.methods.reachability.split.limiter import Limits, limited
from bigdp.methods.reachability.split.substep import Substep
from bigdp.model.extremes import sign_of
from bigdp.model.grid import Grid
from bigdp.model.nodes import at_neighbour


class ShiftUpdate:
    """One axis whose Hamiltonian is homogeneous in its slope p.

    Whatever the inputs and the players, that is p times one rate where p > 0, and p times another where p < 0. If the
    first is the lower, it is the least of p times any rate between the two, and otherwise the greatest.
    """

    method = "semi-Lagrangian"
    is_transport = True
    work = 1.0

    def __init__(self, terms: Terms, axis: int, grid: Grid) -> None:
        self.axes, self.axis, self._grid = (axis,), axis, grid
        slope = symbol(f"p{axis}")
        drift = terms.get(slope, ZERO)
        chosen = total(weight * atom for atom, weight in terms.items() if atom is not slope)
        uphill, downhill = substitute([chosen], {slope: 1})[0], -substitute([chosen], {slope: -1})[0]
        self.rates = tuple(dict.fromkeys([drift + uphill, drift + downhill]))
        self._width = downhill - uphill  # of the range of rates; negative where the maximiser has the upper hand

    @property
    def movers(self) -> tuple["ShiftUpdate"]:
        return (self,)

    @property
    def cells_per_second(self) -> Expr:
        return maximum(*map(abs, self.rates)) / self._grid.spacing[self.axis]

    @cached_property
    def _signs(self) -> tuple[int, ...]:
        return tuple(sign_of(rate, self._grid) for rate in self.rates)

    @property
    def trend(self) -> int:
        """-1 if it can only lower a value, 1 if it can only raise it, and else 0."""
        return {(-1, 1): -1, (1, -1): 1}.get((self._signs[0], self._signs[-1]), 0)

    def substeps(self, limits: Limits, reaches: object, is_reversed: bool) -> list[Substep]:
        return [Substep(self.value(limits), axes=self.axes, trend=self.trend)]

    def value(self, limits: Limits, share: float = 1, reach: int = 1, leads: Mapping[int, Expr] | None = None) -> Expr:
        """The value after `SPAN`. In a corner it is after a `share` of that, by up to `reach` cells, 1 or 2.

        There, the rates are taken where the other axes will be after `SPAN` at the speeds `leads`.
        """
        # Nodes that are pushed back keep a valley between them bent, so it would sink a little at every step.
        line = _Line(self.axis, reach, limits, is_held=limits.is_opposed and len(self.rates) == 1)
        moving = [x for x in zip(self.rates, self._signs) if x[0] is not ZERO]
        moves = [
            (self._cells(rate) if leads is None else self._led_cells(rate, sign, share, reach, leads), sign)
            for rate, sign in moving
        ]
        if len(self.rates) == 1:
            return line.value(*moves[0]) if moves else CENTRE
        lowest, highest = self._best_changes([line.change(*move) for move in moves])
        passed = line.passed(*moves[0]) if len(moves) == 1 else line.passed(ONE, 1) + line.passed(ONE, -1)
        if limits.control_sign < 0:
            lowest = limits.no_better_than(passed, lowest)
        else:
            highest = limits.no_better_than(passed, highest)
        return CENTRE + by_sign(self._width, sign_of(self._width, self._grid), lowest, highest)

    def _best_changes(self, ends: list[Expr]) -> tuple[Expr, Expr]:
        """The least and the greatest of those at the ends, and of standing still if that lies between them."""
        may_stay = make("and", minimum(*self.rates) <= 0, maximum(*self.rates) >= 0)

        def staying(otherwise: float) -> Expr:
            return ZERO if self.trend else select(may_stay, 0, otherwise)

        return least(*ends, staying(math.inf)), greatest(*ends, staying(-math.inf))

    def _led_cells(self, rate: Expr, sign: int, share: float, reach: int, leads: Mapping[int, Expr]) -> Expr:
        """How far the characteristic from a node goes, at the rate of halfway, within the reach."""
        speeds = {**leads, self.axis: rate * (share / 2)}
        gain = total(_slope(rate, self._grid, axis) * speed for axis, speed in speeds.items() if axis in axes_of(rate))
        cells = (rate + gain * SPAN) * (SPAN * (share / self._grid.spacing[self.axis]))
        return cells if gain is ZERO else least(reach * (sign >= 0), greatest(-reach * (sign <= 0), cells))

    def _cells(self, rate: Expr) -> Expr:
        """How far the characteristic from a node goes. A rate that varies along the axis is taken halfway."""
        per_rate = SPAN / self._grid.spacing[self.axis]
        if self.axis in axes_of(rate):
            ahead = select(rate > 0, *(at_neighbour(rate, self._grid, self.axis, side) for side in (1, -1)))
            rate = rate + (ahead - rate) * abs(rate) * (per_rate * 0.5)
        return rate * per_rate


def _slope(rate: Expr, grid: Grid, axis: int) -> Expr:
    """A rate's derivative along an axis, by central differences. It is then finite, and exact for a linear term."""
    terms = linear_terms(rate, {coordinate(axis).value, node_number(axis).value})
    return total(weight * _difference(atom, grid, axis) for atom, weight in terms.items() if atom is not ONE)


@lru_cache(maxsize=64)  # every corner asks for the same few
def _difference(atom: Expr, grid: Grid, axis: int) -> Expr:
    if atom is coordinate(axis):
        return ONE
    ahead, behind = (at_neighbour(atom, grid, axis, side) for side in (1, -1))
    return (ahead - behind) * (0.5 / grid.spacing[axis])


@dataclass(frozen=True)
class _Line:
    """The values along one axis from a node, between which a move of up to `reach` cells, 1 or 2, interpolates."""

    axis: int
    reach: int
    limits: Limits
    is_held: bool  # whether a move ends no better for the control than both nodes around it

    def value(self, cells: Expr, sign: int) -> Expr:
        """That of the limited cubic through the four nodes around the end of a move."""
        near, change = self._last_node_and_change(cells, sign)
        return near + change

    def change(self, cells: Expr, sign: int) -> Expr:
        """The same, less the node's own value."""
        near, change = self._last_node_and_change(cells, sign)
        return change if near is CENTRE else near - CENTRE + change

    def passed(self, cells: Expr, sign: int) -> list[Expr]:
        """The changes to the nodes that a move may pass or end beside."""
        return [by_sign(cells, sign, self._rise(k), self._rise(-k)) for k in range(1, self.reach + 1)]

    def _last_node_and_change(self, cells: Expr, sign: int) -> tuple[Expr, Expr]:
        """The value at the last node that a move reaches, and the change from there to its end."""
        cells = tabulated_apart(cells)  # its sign and weights are quicker worked out than looked up
        near, share = CENTRE, abs(cells)
        if self.reach == 1:
            rise = by_sign(cells, sign, self._rise(1), self._rise(-1))
            own_bend, next_bend = self._rise(1) + self._rise(-1), by_sign(cells, sign, self._bend(1), self._bend(-1))
        else:
            ahead = [by_sign(cells, sign, tap(self.axis, k), tap(self.axis, -k)) for k in range(-1, 4)]
            is_long = node(RARELY, (share > 1,))
            back, near, next_one, beyond = (select(is_long, far, close) for close, far in pairwise(ahead))
            rise, share = next_one - near, select(is_long, share - 1, share)
            own_bend, next_bend = rise + (back - near), beyond - next_one - rise
        next_weight = share * (1 / 6) + 1 / 6
        estimate = own_bend * (0.5 - next_weight) + next_bend * next_weight
        half_bend = limited(estimate, own_bend, next_bend, *self.limits.bends)
        change = self.limits.levelled(rise - half_bend * (1 - share), near) * share
        return near, self.limits.no_better_than([rise], change) if self.is_held else change

    def _rise(self, offset: int) -> Expr:
        return tap(self.axis, offset) - CENTRE

    def _bend(self, side: int) -> Expr:
        """The second difference at the node's neighbour on one side."""
        return tap(self.axis, 2 * side) - tap(self.axis, side) - self._rise(side)


def by_sign(quantity: Expr, sign: int, if_positive: Expr, if_negative: Expr) -> Expr:
    """`sign` is the quantity's, if it is the same everywhere, and else 0."""
    return {1: if_positive, -1: if_negative}.get(sign, select(quantity > 0, if_positive, if_negative))
