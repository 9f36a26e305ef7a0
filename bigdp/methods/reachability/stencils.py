"""What the stencils of every scheme share: the fields, the ghosts, and the end of a step."""

from collections.abc import Mapping, Sequence

from bigdp.chunking import Chunking
from bigdp.expr.graph import TIME, Expr, greatest, least, substitute, symbol
from bigdp.kernels.stencils.stencil import Stencil
from bigdp.kernels.symbols import CENTRE, tap, taps_in
from bigdp.kernels.tables import END_TIME
from bigdp.methods.reachability.ghosts import ghost_rules
from bigdp.methods.reachability.operations import DT, FLOOR, ZERO_SCALAR
from bigdp.problems.reachability import TracedReachability, start_and_postprocess

PREVIOUS = symbol("previous")  # the value when the postprocess was last applied
BEFORE_STEP = symbol("before_step")  # the value that a test of convergence compares with
KEEP = symbol("keep")  # a Runge-Kutta stage's weight on the value before the step


def within_neighbours(new: Expr, axes: Sequence[int], trend: int = 0) -> Expr:
    """A value that is only carried along these axes came from between its neighbours, so it is held there.

    A `trend` of -1 says that it cannot have risen, and one of 1 that it cannot have fallen.
    """
    neighbours = [CENTRE, *(tap(axis, side) for axis in axes for side in (-1, 1))]
    new = greatest(least(*neighbours), new) if trend <= 0 else new
    return least(greatest(*neighbours), new) if trend >= 0 else new


class Stencils:
    """Makes a problem's stencils. `fields` are the expressions for the fields that are not read as arrays."""

    def __init__(self, problem: TracedReachability, chunking: Chunking, fields: Mapping[str, Expr]) -> None:
        self.problem, self._chunking, self._fields = problem, chunking, fields
        self._ghosts = ghost_rules(problem)

    def make(
        self, outputs: Sequence[Expr], grids: Sequence[str], change_since: Expr | None = None, checked: bool = True
    ) -> Stencil:
        """It reads those of `grids` and of the arrays that it uses. A change is measured only if one is wanted."""
        used = {name for output in outputs for name in output.symbols}
        change = None
        if change_since is not None and self.problem.settings.tolerance is not None:
            change = abs(outputs[-1] - change_since)
            used |= change.symbols
        used |= {tap.source for tap in taps_in(outputs)}
        arrays = [name for name in self.problem.fields if name not in self._fields]
        inputs = tuple(name for name in (*grids, *arrays) if name in used)
        scalars = tuple(one.value for one in (DT, KEEP, FLOOR, ZERO_SCALAR) if one.value in used)
        return Stencil(
            self.problem.grid, self._chunking, tuple(outputs), inputs, scalars, change, self._ghosts, checked
        )

    def start(self) -> Stencil:
        start = substitute([self.problem.start], {symbol(name): field for name, field in self._fields.items()})
        return self.make(substitute(start, {TIME: 0}), ())

    def postprocessed(self, stepped: Expr) -> Expr:
        return self._applied(self.problem.postprocess, stepped)

    def bounded(self, stepped: Expr, raw: Expr) -> Expr:
        """As `finished`, for the middle of a step: without `after_step`, which must not be applied twice."""
        rule = self.problem.postprocess
        if "after_step" in self.problem.terms:
            _, rule = start_and_postprocess(self.problem.fields, tube=self.problem.settings.tube is True)
        return self._applied(rule, stepped) + raw * ZERO_SCALAR

    def _applied(self, rule: Expr, stepped: Expr) -> Expr:
        """Fields are taken at the end of the step, which the time of its last stage need not be."""
        at_end = {symbol(name): substitute([field], {TIME: END_TIME})[0] for name, field in self._fields.items()}
        return substitute([rule], {**at_end, TIME: END_TIME, symbol("stepped"): stepped})[0]

    def finished(self, stepped: Expr, raw: Expr) -> Expr:
        """The value after the postprocess, but NaN if the `raw` value overflowed, which a min or a max could hide."""
        return self.postprocessed(stepped) + raw * ZERO_SCALAR
