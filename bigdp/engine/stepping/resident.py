"""Stepping a grid that stays in RAM."""

import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bigdp.engine.context import RunContext
from bigdp.engine.stepping.dataflow import START, Arithmetic, Dataflow, Span
from bigdp.engine.stepping.passes import field_reader
from bigdp.engine.stepping.schedule import Schedule
from bigdp.engine.stepping.wavefront import Wavefront
from bigdp.engine.stepping.window import Reader, Window
from bigdp.engine.stepping.workload import STATE, Step, Update, Workload
from bigdp.engine.watch import GRACE_SECONDS
from bigdp.model.fields import ArrayField
from bigdp.store.record import SolverState


class Resident:
    def __init__(self, context: RunContext, work: Workload, schedule: Schedule, update: Update, window: Window) -> None:
        self._context, self._work, self._schedule, self._update, self._window = context, work, schedule, update, window
        self._wavefronts: dict[Span, Wavefront] = {}
        self._fields: dict[str, ArrayField] = {}
        self._inputs: dict[str, Reader | Sequence[int]] = {name: self._take_grid() for name in work.step_fields}
        self._state: list[int] = []
        self._pass_seconds = 0.0
        if context.state is not None:
            self._state = self._take_grid()
            context.load_state(self._buffers())

    def _take_grid(self) -> list[int]:
        return [self._window.free.pop() for _ in range(self._context.chunking.count)]

    def _buffers(self) -> list[np.ndarray]:
        return [self._window.pool.buffer(slot) for slot in self._state]

    def use_fields(self, fields: Mapping[str, ArrayField]) -> None:
        for name, field in fields.items():
            reader, slots = field_reader(field, self._context.chunking), self._inputs.get(name)
            if not isinstance(slots, list):
                self._inputs[name] = reader
            elif self._fields.get(name) is not field:
                for chunk, slot in enumerate(slots):
                    reader(chunk, self._window.pool.buffer(slot))
                    self._context.watch.check()
        self._fields = dict(fields)

    def advance(self, steps: Sequence[Step], report: Callable[[float], None]) -> np.ndarray:
        """Returns the largest change in each step."""
        began = time.monotonic()
        if not self._state:
            self._run(START, [], lambda share: None)
        if not steps:
            return np.zeros(0)
        changes = self._run(Span.of_steps(self._work, steps[0].number, len(steps)), steps, report)
        self._pass_seconds = time.monotonic() - began
        return changes

    def _run(self, span: Span, steps: Sequence[Step], report: Callable[[float], None]) -> np.ndarray:
        watch, began = self._context.watch, time.monotonic()

        def tick(share: float) -> None:
            report(share)
            left = (time.monotonic() - began) * (1 / share - 1) if share else GRACE_SECONDS
            watch.check(unless_done_in=left + watch.commit_cost)

        inputs = {**self._inputs, STATE: self._state}
        wavefront = self._wavefront(span)
        outcome = self._window.run(wavefront, Arithmetic(self._update, span, steps), inputs, {}, tick)
        self._state = outcome.in_order(STATE)
        return outcome.changes[wavefront.flow.step_ends]

    def _wavefront(self, span: Span) -> Wavefront:
        if span not in self._wavefronts:
            if len(self._wavefronts) > 2 * len(self._work.cycle):  # for each phase, a whole pass and a single step
                del self._wavefronts[next(iter(self._wavefronts))]
            chunk_grid, held = self._schedule.chunk_grid, {STATE, *self._work.step_fields}
            flow = Dataflow(self._work, chunk_grid, span)
            self._wavefronts[span] = Wavefront(flow, chunk_grid.whole, self._schedule.traversal, held)
        return self._wavefronts[span]

    def commit_if_due(self, mark: SolverState, keep: int) -> None:
        """Accept the last `advance`."""
        context = self._context
        if not keep:
            return context.between_passes(self._buffers(), mark, self._pass_seconds)
        context.commit_resident(self._buffers(), mark, keep)
        if context.kept < context.frames:
            return context.watch.check()
        for slot in set(range(self._window.pool.slots)).difference(self._state):
            self._window.pool.release(slot)
