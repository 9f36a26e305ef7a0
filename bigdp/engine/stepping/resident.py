"""Stepping a grid that stays in RAM."""

import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bigdp.engine.context import RunContext
from bigdp.engine.stepping.dataflow import START, Arithmetic, Dataflow, Span
from bigdp.engine.stepping.on_step import hand_over
from bigdp.engine.stepping.passes import field_reader
from bigdp.engine.stepping.schedule import Schedule
from bigdp.engine.stepping.wavefront import Wavefront
from bigdp.engine.stepping.window import Changes, Reader, Window
from bigdp.engine.stepping.workload import STATE, Step, Update, Workload
from bigdp.engine.stop_policy import GRACE_SECONDS
from bigdp.model.fields import ArrayField
from bigdp.store.record import SolverState


class Resident:
    """A stepper whose grids stay in the window's slots. The store, if any, sees only checkpoints and kept times."""

    def __init__(self, context: RunContext, work: Workload, schedule: Schedule, update: Update, window: Window) -> None:
        self._context, self._work, self._schedule, self._update, self._window = context, work, schedule, update, window
        self._wavefronts: dict[Span, Wavefront] = {}
        self._fields: dict[str, ArrayField] = {}
        self._inputs: dict[str, Reader | Sequence[int]] = {name: self._take_grid() for name in work.step_fields}
        self._carried: dict[str, list[int]] = {}  # the slots of each grid
        self._pass_seconds = 0.0
        for name, snapshot in zip(work.carried, (context.state, context.companion)):
            if snapshot:
                self._carried[name] = self._take_grid()
                context.load_state(self._buffers(name), snapshot)

    def _take_grid(self) -> list[int]:
        return [self._window.free.pop() for _ in range(self._context.chunking.count)]

    def _buffers(self, name: str) -> list[np.ndarray]:
        return [self._window.pool.buffer(slot) for slot in self._carried[name]]

    def use_fields(self, fields: Mapping[str, ArrayField]) -> None:
        for name, field in fields.items():
            reader, slots = field_reader(field, self._context.chunking), self._inputs.get(name)
            if not isinstance(slots, list):
                self._inputs[name] = reader
            elif self._fields.get(name) is not field:
                for chunk, slot in enumerate(slots):
                    reader(chunk, self._window.pool.buffer(slot))
                    self._context.stop_policy.check()
        self._fields = dict(fields)

    def advance(self, steps: Sequence[Step], report: Callable[[float], None]) -> Changes:
        began = time.monotonic()
        if not self._carried:
            self._run(START, [], lambda share: None)
        if not steps:
            return {}
        changes = self._run(Span.of_steps(self._work, steps[0].number, len(steps)), steps, report)
        if self._context.on_step:
            measures = self._work.tolerance is not None
            change = hand_over(
                self._context.on_step, steps[-1].end, self._context.header, self._buffers(STATE), measures
            )
            changes[STATE] = np.maximum(changes[STATE], change)
        self._pass_seconds = time.monotonic() - began
        return changes

    def _run(self, span: Span, steps: Sequence[Step], report: Callable[[float], None]) -> Changes:
        stop_policy, began = self._context.stop_policy, time.monotonic()

        def tick(share: float) -> None:
            report(share)
            left = (time.monotonic() - began) * (1 / share - 1) if share else GRACE_SECONDS
            stop_policy.check(unless_saved_in=left + self._context.checkpoints.cost)

        inputs = {**self._inputs, **self._carried}
        wavefront = self._wavefront(span)
        arithmetic = Arithmetic.of(self._work, self._update, wavefront.flow, steps)
        outcome = self._window.run(wavefront, arithmetic, inputs, {}, tick)
        self._carried = {name: outcome.in_order(name) for name in self._work.carried}
        return outcome.step_changes(wavefront.flow)

    def _wavefront(self, span: Span) -> Wavefront:
        if span not in self._wavefronts:
            if len(self._wavefronts) > 2 * len(self._work.cycle):  # for each phase, a whole pass and a single step
                del self._wavefronts[next(iter(self._wavefronts))]
            chunk_grid, held = self._schedule.chunk_grid, {*self._work.carried, *self._work.step_fields}
            flow = Dataflow(self._work, chunk_grid, span)
            self._wavefronts[span] = Wavefront(flow, chunk_grid.whole, self._schedule.traversal, held)
        return self._wavefronts[span]

    def commit_if_due(self, mark: SolverState, keep: int) -> None:
        """Accept the last `advance`."""
        context = self._context
        state, *companion = map(self._buffers, self._work.carried)
        if not keep:
            return context.between_passes(state, mark, self._pass_seconds, *companion)
        context.commit_resident(state, mark, keep, *companion)
        if context.kept < context.frames:
            return context.stop_policy.check()
        answer = self._work.carried if context.header.has_arrival else self._work.carried[:1]
        for slot in set(range(self._window.pool.slots)).difference(*(self._carried[name] for name in answer)):
            self._window.pool.release(slot)
