"""How often each group is updated within a step."""

import math
from collections.abc import Sequence

from bigdp.expr.graph import TIME, Expr, maximum
from bigdp.methods.reachability.rate_bound import RateBound
from bigdp.methods.reachability.split.corners import CornerUpdate
from bigdp.methods.reachability.split.coupled import CoupledUpdate
from bigdp.methods.reachability.split.groups import Group
from bigdp.methods.reachability.split.shift import ShiftUpdate
from bigdp.methods.reachability.split.strides import Strides

# All groups keep in step unless that is this many times the work of each at its own rate: splitting's error grows with
# the square of the step.
_WORTH_SUBCYCLING = 1.6
_NEARLY_LEAST = 1.2  # then the step is the shortest whose work is within this of the least
_MOST_UPDATES = 32  # of one group in a step
# The fields are applied whenever an axis that they depend on has moved a cell. Another such axis may lag behind, by at
# most half of this many of its own cells.
_WATCHED_MOVE = 1 / 4
_LONG_SHIFT_WORK = 1.3  # of a shift by two cells, beside that by one

Mover = ShiftUpdate | CoupledUpdate


class Rates:
    """The number of updates that each group gets in a step, and the cells that each of its movers may go in one.

    The postprocess is applied `rounds` times a step, or just once unless it is `repeatable`. The counts follow from
    the rates over the `first` interval of time, so that appending times to a solve leaves its steps as they were. A
    step may be several `copies` of all this.
    """

    def __init__(
        self, groups: Sequence[Group], strides: Strides, repeatable: bool, first: tuple[float, float], copies: int = 1
    ) -> None:
        self._groups, self._strides, self._first, self._copies = groups, strides, first, copies
        self._bounds = {mover: bound for group in groups for mover, bound in self._bounds_of(group).items()}
        self.timed = any(bound.timed for bound in self._bounds.values())
        at_first = {bound: bound.over(*first) for bound in set(self._bounds.values())}
        self._cells = {mover: at_first[bound] for mover, bound in self._bounds.items()}
        self.first_rates = [max(self._cells[mover] for mover in group.movers) for group in groups]
        needed = [self._updates_per_second(group) for group in groups]
        watched = [not strides.watched.isdisjoint(group.axes) for group in groups]
        fastest_watched = max((rate for rate, own in zip(needed, watched) if own), default=0.0)
        wanted = [
            min(fastest_watched, rate / _WATCHED_MOVE) if is_watched else rate
            for rate, is_watched in zip(needed, watched)
        ]
        steps_per_second = self._steps_per_second(wanted, 0.0 if repeatable else fastest_watched)
        self.counts = [_count(rate, steps_per_second) for rate in wanted]
        self.rounds = _count(fastest_watched, steps_per_second)
        self.reaches: dict[Mover, int] = {}
        self._step_cells: dict[RateBound, float] = {}  # the most that the movers under each bound may go in a step
        for group, count, rate in zip(groups, self.counts, needed):
            for mover in group.movers:
                self.reaches[mover] = reach = _count(self._cells[mover], steps_per_second * count)
                cells = 1 if reach == 1 else min(reach, self._cells[mover] / rate)
                self._step_cells[self._bounds[mover]] = count * cells

    def over(self, start: float, end: float) -> float:
        """The steps a second that keep every update within its reach, at all times between these two."""
        rates = (bound.over(start, end) / cells for bound, cells in self._step_cells.items())
        return max(rates, default=0.0) / self._copies

    def _bounds_of(self, group: Group) -> dict[Mover, RateBound]:
        """One for each mover. A bound over a span of time is dear, so those of a timed group share one."""
        fastest = maximum(*(mover.cells_per_second for mover in group.movers))
        if TIME.value in fastest.symbols:
            return dict.fromkeys(group.movers, self._bound(fastest))
        return {mover: self._bound(mover.cells_per_second) for mover in group.movers}

    def _bound(self, cells_per_second: Expr) -> RateBound:
        grid = self._strides.grid
        return RateBound((cells_per_second * grid.spacing[0],), grid)

    def _updates_per_second(self, group: Group) -> float:
        """The fewest that a group needs. An update moves one cell at most, unless it holds inputs at a corner.

        Then an axis may move two cells, so long as no corner crosses more than one cell of a set's edge. A stiff axis,
        on which no field depends, may move a whole stride, while the next fastest moves half a cell.
        """
        by_axis = {axis: max(self._cells[one] for one in group.movers if axis in one.axes) for axis in group.axes}
        fastest = max(by_axis.values())
        if not isinstance(group, CornerUpdate) or self._bounds[group.movers[0]].timed:
            return fastest
        crossing, needed = self._strides.crossing_rate(group.corners), 0.0
        for axis, cells in by_axis.items():
            own = max(cells / 2, min(cells, crossing))
            if axis not in self._strides.watched:
                own = min(own, 2 * max((rate for other, rate in by_axis.items() if other != axis), default=cells))
            needed = max(needed, own, cells / self._strides.most_cells(axis))
        return needed if fastest >= _LONG_SHIFT_WORK * needed else fastest

    def _steps_per_second(self, rates: Sequence[float], at_least: float) -> float:
        fastest, weights = max(rates, default=0.0), [group.work for group in self._groups]
        if fastest * sum(weights) <= _WORTH_SUBCYCLING * sum(rate * weight for rate, weight in zip(rates, weights)):
            return fastest

        def work(steps: float) -> float:
            return steps * sum(weight * _count(rate, steps) for rate, weight in zip(rates, weights))

        for mover, cells in self._cells.items():
            at_least = max(at_least, min(fastest, cells / min(map(self._strides.most_cells, mover.axes))))
        choices = [fastest / k for k in range(1, _MOST_UPDATES + 1) if fastest / k >= at_least * (1 - 1e-9)]
        least = min(map(work, choices))
        return next(steps for steps in choices if work(steps) <= _NEARLY_LEAST * least)


def _count(rate: float, steps_per_second: float) -> int:
    return max(1, math.ceil(rate / steps_per_second * (1 - 1e-9))) if rate else 1
