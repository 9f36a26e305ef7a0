"""Stepping a grid that lives in the store, on this machine or on a cluster. Every pass of whole steps is committed."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bigdp.engine.context import RunContext
from bigdp.engine.stepping.forecast import last_readers
from bigdp.engine.stepping.passes import Pass, field_reader, merge, numbers_of, run_on_worker
from bigdp.engine.stepping.planner import Schedule
from bigdp.engine.stepping.wavefront import STATE
from bigdp.engine.stepping.window import Outcome, Reader, Window
from bigdp.engine.stepping.workload import BASE, Stage, Step, Update, Workload
from bigdp.model.fields import ArrayField
from bigdp.store.record import Snapshot, SolverState

Report = Callable[[float], None]


class Streamed:
    """`window` is None on a cluster, where each worker has its own."""

    def __init__(
        self,
        context: RunContext,
        work: Workload,
        schedule: Schedule,
        update: Update,
        window: Window | None,
        threads: int,
    ) -> None:
        assert context.writer is not None
        self._context, self._work, self._schedule, self._update, self._window = context, work, schedule, update, window
        self._threads, self._files = threads, context.writer.files
        self._fields: dict[str, ArrayField] = {}
        self._inputs: dict[str, Snapshot | ArrayField] = {}
        self._latest: Snapshot | None = None

    def use_fields(self, fields: Mapping[str, ArrayField]) -> None:
        for name, field in fields.items():
            is_needed = self._context.state is None or name in self._work.step_fields
            if is_needed and self._fields.get(name) is not field:
                self._inputs[name] = self._copy_to_store(name, field) if self._context.cluster else field
        self._fields = dict(fields)

    def _copy_to_store(self, name: str, field: ArrayField) -> Snapshot:
        """Workers cannot see the client's arrays."""
        if isinstance(earlier := self._inputs.get(name), Snapshot):
            self._retire(earlier, range(len(earlier.checksums)))
        chunking, prefix = self._context.chunking, f"field-{name}-"
        read, buffer = field_reader(field, chunking), np.empty(chunking.nbytes, np.uint8)
        checksums = np.zeros(chunking.count, np.uint64)
        for chunk in range(chunking.count):
            read(chunk, buffer)
            checksums[chunk] = self._files.write(chunk, buffer, prefix)
            self._context.watch.check()
        return Snapshot(checksums, prefix=prefix)

    def advance(self, steps: Sequence[Step], report: Report) -> np.ndarray:
        """Go on from the last commit, without committing. Returns the largest change in each step."""
        if self._latest is not None:  # an advance that went too far
            assert self._context.writer is not None
            self._context.writer.retire_unused()
        count = self._work.stages
        stages: list[Stage] = [(step, number) for step in steps for number in range(count)]
        start: list[Stage] = [None] * (self._context.state is None)
        if self._schedule.steps or not steps:
            self._latest, changes = self._pass(start + stages, self._context.state, "", report)
            return changes[len(start) + count - 1 :: count]
        if start:
            self._context.commit(self._pass(start, None, "", lambda share: None)[0].checksums, self._context.mark)
        latest = self._context.state
        for number, stage in enumerate(stages):
            prefix = f"stage{number + 1}-" if number < count - 1 else ""
            latest, changes = self._pass([stage], latest, prefix, lambda share, k=number: report((k + share) / count))
        self._latest = latest
        return changes

    def commit_if_due(self, mark: SolverState, keep: int) -> None:
        """Accept the last `advance`."""
        assert self._latest is not None
        self._context.commit(self._latest.checksums, mark, keep)
        self._latest = None
        if self._context.kept < self._context.frames:
            self._context.watch.check()

    def _pass(
        self, stages: Sequence[Stage], state: Snapshot | None, prefix: str, report: Callable[..., None]
    ) -> tuple[Snapshot, np.ndarray]:
        inputs = self._inputs | {name: x for name, x in ((STATE, state), (BASE, self._context.state)) if x is not None}
        links = self._work.links(numbers_of(stages))
        work = Pass(self._schedule, self._threads, self._update, stages, links, self._files, inputs, prefix)
        scratch = state if state is not None and state.prefix else None
        outcome = (
            self._on_cluster(work, scratch, report) if self._context.cluster else self._here(work, scratch, report)
        )
        checksums = np.array([outcome.outputs[chunk] for chunk in range(self._context.chunking.count)], np.uint64)
        return Snapshot(checksums, prefix=prefix), outcome.changes

    def _here(self, work: Pass, scratch: Snapshot | None, report: Report) -> Outcome:
        assert self._window is not None
        outcome, tiles = Outcome(np.zeros(len(work.stages))), math.prod(self._schedule.splits)
        final_readers = last_readers(self._schedule)[1] if scratch else None
        for number, tile in enumerate(self._schedule.chunk_grid.tiles(self._schedule.splits)):

            def tick(share: float, number: int = number) -> None:
                report((number + share) / tiles)
                self._context.watch.check()

            readers = work.readers()
            if scratch is not None and final_readers is not None and work.reads_once(tile):
                readers[STATE] = self._consuming(readers[STATE], scratch, final_readers == number)
            merge(outcome, work.run(tile, self._window, readers, tick))
        if scratch is not None:
            self._retire(scratch, range(self._context.chunking.count))
        return outcome

    def _consuming(self, read: Reader, scratch: Snapshot, is_last_read: np.ndarray) -> Reader:
        """A stage in the middle of a step is never committed, so each chunk can go as soon as it has been read."""

        def read_and_retire(chunk: int, buffer: np.ndarray) -> None:
            read(chunk, buffer)
            self._retire(scratch, [chunk] * int(is_last_read[chunk]))

        return read_and_retire

    def _on_cluster(self, work: Pass, scratch: Snapshot | None, report: Report) -> Outcome:
        assert self._context.cluster is not None
        outcome, tiles = (
            Outcome(np.zeros(len(work.stages))),
            list(self._schedule.chunk_grid.tiles(self._schedule.splits)),
        )
        with self._files.lease() as lease:
            for number, (_, part) in enumerate(self._context.cluster.map(run_on_worker, (work, lease), tiles)):
                merge(outcome, part)
                report((number + 1) / len(tiles))
        if scratch is not None:
            self._retire(scratch, range(self._context.chunking.count))
        return outcome

    def _retire(self, snapshot: Snapshot, chunks: Sequence[int]) -> None:
        self._files.retire(self._files.working_path(k, snapshot.checksums[k], snapshot.prefix) for k in chunks)
