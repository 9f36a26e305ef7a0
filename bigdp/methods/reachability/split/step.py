"""A step of the split method: its groups, their rates, and the order of their updates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from bigdp.expr.graph import TIME, ZERO, Expr, axes_of, minimum, substitute, symbol
from bigdp.methods.reachability.operations import Operation
from bigdp.methods.reachability.split.assembly import Assembler
from bigdp.methods.reachability.split.corners import CornerUpdate
from bigdp.methods.reachability.split.floor import floor_of, height_of, only_bounds
from bigdp.methods.reachability.split.groups import Group, SourceUpdate, split_hamiltonian
from bigdp.methods.reachability.split.limiter import Limits
from bigdp.methods.reachability.split.rates import Rates
from bigdp.methods.reachability.split.strides import Strides
from bigdp.methods.reachability.split.turns import Turn, mirrored, turns
from bigdp.methods.reachability.split.walls import walls_of
from bigdp.methods.reachability.stencils import Stencils
from bigdp.methods.reachability.time_grid import Landing
from bigdp.problems.reachability import RATE, TracedReachability, start_and_postprocess


def unfrozen(problem: TracedReachability) -> TracedReachability:
    """A frozen tube as the tube of its start, which is the same where nothing changes with time.

    Freezing would keep every error that lowers a value, and none that raises one.
    """
    is_timed = TIME.value in problem.game.hamiltonian.symbols or any(field.moves for field in problem.fields.values())
    if problem.settings.tube != "freeze" or problem.terms or is_timed:
        return problem
    stepped, start = symbol("stepped"), start_and_postprocess(problem.fields.keys() - {"obstacle"}, tube=False)[0]
    (postprocess,) = substitute([problem.postprocess], {stepped: minimum(stepped, start)})
    return replace(problem, postprocess=postprocess, rate_rule=RATE)


class SplitStep:
    """`fields` are the expressions for the fields that are not read as arrays.

    `is_march` says that the solve follows a front until it stops, and so compares the values either side of a step.
    """

    def __init__(self, problem: TracedReachability, fields: Mapping[str, Expr], is_march: bool = False) -> None:
        self._problem, self._is_march = problem, is_march
        splitting = split_hamiltonian(problem.game, problem.grid, "wall" in problem.settings.edges)
        self._groups = splitting.groups
        self._source = splitting.remainder + problem.source
        signs = {"target": 1, "initial": 1, "obstacle": -1} if problem.settings.tube else {"obstacle": -1}
        applied = [name for name in signs if name in problem.postprocess.symbols]
        self._walls = [wall for x in applied for wall in walls_of(x, problem.fields[x], fields.get(x), signs[x])]
        has_corners = any(isinstance(group, CornerUpdate) for group in self._groups)
        is_split = has_corners or len(self._groups) + (self._source is not ZERO) > 1
        # Where nothing depends on the state, the order of the updates makes no error for a mirror image to cancel.
        order_matters = is_split and bool(axes_of(problem.game.hamiltonian) or self._source is not ZERO)
        # As the order is reversed every other step, the values settle into a cycle of two. A test of convergence and a
        # rule for the rate must compare like with like, so a step is then the pair. Under a rule, it moves one cell.
        is_ruled = order_matters and problem.rate_rule is not RATE
        self._is_pair = is_ruled or (is_split and (is_march or problem.settings.tolerance is not None))
        self._copies = 2 if self._is_pair and not is_ruled else 1
        self.rate = self._find_rates()
        self.landing = Landing.EQUAL_PAIRS if order_matters and not self._is_pair else Landing.EQUAL_STEPS

    def describe(self) -> tuple[str, ...]:
        """A line for each group, in the order of their axes."""
        names, counts = self._problem.grid.names, [count * (1 + self._is_pair) for count in self.rate.counts]
        return tuple(
            f"{', '.join(names[axis] for axis in group.axes)}: {rate:.3g} cells per unit time, "
            f"{count} {group.method} update{'s' * (count > 1)} a step"
            for group, rate, count in sorted(zip(self._groups, self.rate.first_rates, counts), key=lambda x: x[0].axes)
        )

    def cycle(self, stencils: Stencils) -> list[list[Operation]]:
        """The operations of an even step, and of an odd one if those differ."""
        problem, counts = self._problem, [*self.rate.counts]
        updates: list[Group | SourceUpdate] = [*self._groups]
        if self._source is not ZERO:  # it may depend on any axis, so it keeps up with the fastest
            updates.append(SourceUpdate(self._source))
            counts.append(max(counts, default=1))
        forwards = turns(counts)
        backwards = mirrored(forwards)
        orders = [[*_in_half(forwards, 0), *_in_half(backwards, 1)]] if self._is_pair else [forwards, backwards]
        floor, settings = -math.inf, problem.settings
        is_opposed = not only_bounds(problem.postprocess, ["min" if settings.control_sign < 0 else "max"])
        limits = Limits(settings.control_sign, "wall" in settings.edges, self._is_march, problem.may_dip, is_opposed)
        if all(update.is_transport for update in updates):
            floor = floor_of(problem)
            limits = replace(limits, height=height_of(problem, floor))
        substeps = [[update.substeps(limits, self.rate.reaches, way) for way in (False, True)] for update in updates]
        assembler = Assembler(stencils, substeps, self._walls, floor, self.rate.rounds * self._copies)
        return [assembler.operations(order) for order in orders]

    def _find_rates(self) -> Rates:
        problem = self._problem
        has_rule = problem.rate_rule is not RATE  # it holds the value against its start, in place of a target
        used = problem.postprocess.symbols | (problem.start.symbols if has_rule else set())
        fields = [field for name, field in problem.fields.items() if name in used]
        watched = frozenset(axes_of(problem.postprocess)).union(*(field.axes for field in fields))
        repeatable = only_bounds(problem.postprocess) and not has_rule and not problem.settings.arrival
        are_sets = repeatable and problem.sign_is_reachability and not axes_of(problem.postprocess)
        rates = [(mover.axes, rate) for group in self._groups for mover in group.movers for rate in mover.rates]
        strides = Strides(problem.grid, rates, watched, self._walls if are_sets else ())
        first_end = next((time for time in problem.times if time > 0), 0.0)
        return Rates(self._groups, strides, repeatable, (0.0, problem.settings.time_sign * first_end), self._copies)


def _in_half(order: Sequence[Turn], half: int) -> list[Turn]:
    """The same turns, in the first or the second half of the step."""
    return [replace(turn, start=(half + turn.start) / 2, end=(half + turn.end) / 2) for turn in order]
