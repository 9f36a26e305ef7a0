"""From an order of updates to operations, with the postprocess and the walls in between."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache, partial

from bigdp.engine.stepping.workload import STATE
from bigdp.expr.graph import Expr, greatest, substitute
from bigdp.kernels.stencils.stencil import Stencil
from bigdp.kernels.symbols import CENTRE, VALUE
from bigdp.methods.reachability.operations import DT, FLOOR, Operation, Origin
from bigdp.methods.reachability.split.substep import BEFORE, Substep
from bigdp.methods.reachability.split.turns import Turn
from bigdp.methods.reachability.split.walls import Wall
from bigdp.methods.reachability.stencils import BEFORE_STEP, PREVIOUS, Stencils
from bigdp.problems.reachability import RATE

Timed = tuple[Turn, Substep]  # a substep whose sources are numbered within its round


class Assembler:
    """A step has `rounds` equal parts, each of which ends with the postprocess.

    `updates` has each group's substeps, forwards and reversed.
    """

    def __init__(
        self, stencils: Stencils, updates: Sequence[Sequence[Sequence[Substep]]], walls: Sequence[Wall], floor: float,
        rounds: int,
    ) -> None:  # fmt: skip
        self._stencils, self._updates, self._walls = stencils, updates, walls
        self._floor, self._rounds = floor, rounds
        self._held = cache(Wall.held)
        self._stencil = cache(partial(stencils.make, checked=False))  # a NaN is carried on to the end of the round
        self._postprocessed = cache(self._with_postprocess)

    def operations(self, order: Sequence[Turn]) -> list[Operation]:
        operations: list[Operation] = []
        for number in range(self._rounds):
            own = [turn for turn in order if math.floor(turn.middle * self._rounds) == number]
            operations += self._round(number, self._guarded(self._substeps(own)), len(operations))
        return operations

    def _substeps(self, order: Sequence[Turn]) -> list[Timed]:
        substeps: list[Timed] = []
        for turn in order:
            first = len(substeps)
            for substep in self._updates[turn.group][turn.is_reversed]:
                sources = {name: first + number for name, number in substep.sources.items()}
                substeps.append((turn, replace(substep, sources=sources)))
        return substeps

    def _guarded(self, substeps: list[Timed]) -> list[Timed]:
        """A wall is at risk where a substep, and then one along other axes, may both move a value across it."""
        for wall in self._walls:
            later = defaultdict[int, set[tuple[int, ...]]](set)  # the axes of those that may, among all that read each
            for number, (turn, substep) in reversed(list(enumerate(substeps))):
                if substep.trend != -wall.sign and set(wall.field.axes) & set(substep.axes):
                    if later[number] - {substep.axes} and wall.may_be_thin:
                        substeps[number] = turn, replace(substep, value=self._held(wall, substep.value, substep.axes))
                    later[number].add(substep.axes)
                for source in substep.sources.values():
                    later[source] |= later[number]
        return substeps

    def _round(self, number: int, substeps: list[Timed], first: int) -> Iterator[Operation]:
        """The round's operations, which are numbered from `first`. The last also does the postprocess."""

        def numbered(sources: Mapping[str, int]) -> dict[str, Origin]:
            return {name: STATE if first + own == BEFORE else first + own for name, own in sources.items()}

        whole = Turn(0, Fraction(number, self._rounds), Fraction(number + 1, self._rounds))
        if not substeps or self._stencils.problem.rate_rule is not RATE:  # a rule needs the round's own length
            substeps = [*substeps, (whole, Substep(CENTRE, {VALUE: len(substeps) - 1}))]
        *earlier, (last_turn, last) = substeps
        for turn, substep in earlier:
            stencil = self._stencil((substep.value,), tuple(substep.sources))
            yield Operation(stencil, numbered(substep.sources), when=float(turn.middle), length=float(turn.length))
        stencil = self._postprocessed(last.value, tuple(last.sources))
        yield Operation(
            stencil,
            numbered({**last.sources, PREVIOUS.value: BEFORE}) | {BEFORE_STEP.value: STATE},
            output=len(stencil.outputs) - 1 if whole.end == 1 else 0,
            when=float(last_turn.middle),
            end=float(whole.end),
            length=float(last_turn.length),
            scalars={FLOOR.value: self._floor},
        )

    def _with_postprocess(self, raw: Expr, grids: tuple[str, ...]) -> Stencil:
        """Its last output measures the change, if that is wanted."""
        problem, stepped = self._stencils.problem, raw
        if problem.rate_rule is not RATE:
            stepped = PREVIOUS + substitute([problem.rate_rule], {RATE: (raw - PREVIOUS) / DT})[0] * DT
        if self._floor > -math.inf:
            stepped = greatest(FLOOR, stepped)
        value = raw if self._stencils.postprocessed(stepped) is raw else self._stencils.finished(stepped, raw)
        outputs = (value,) if problem.settings.tolerance is None else (value, value)
        return self._stencils.make(outputs, (*grids, PREVIOUS.value, BEFORE_STEP.value), BEFORE_STEP)
