"""Stepping a grid that lives in the store, on this machine or on a cluster. Every pass of whole steps is committed."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from bigdp.engine.context import RunContext
from bigdp.engine.stepping.dataflow import START, Arithmetic, Dataflow, Span
from bigdp.engine.stepping.forecast import last_readers
from bigdp.engine.stepping.passes import Pass, field_reader, run_on_worker
from bigdp.engine.stepping.schedule import Schedule
from bigdp.engine.stepping.window import Changes, Outcome, Reader, Window
from bigdp.engine.stepping.workload import Step, Update, Workload
from bigdp.engine.tasks import run_tasks
from bigdp.model.fields import ArrayField
from bigdp.store.record import COMPANION, Snapshot, SolverState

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
        self._latest: dict[str, Snapshot] = {}
        self._prefixes = dict(zip(work.carried, ("", COMPANION)))

    def use_fields(self, fields: Mapping[str, ArrayField]) -> None:
        for name, field in fields.items():
            is_needed = self._context.state is None or name in self._work.step_fields
            if is_needed and self._fields.get(name) is not field:
                self._inputs[name] = self._copy_to_store(name, field) if self._context.cluster else field
        self._fields = dict(fields)

    def _copy_to_store(self, name: str, field: ArrayField) -> Snapshot:
        """Workers cannot see the client's arrays."""
        if isinstance(earlier := self._inputs.get(name), Snapshot):
            self._retire_whole(earlier)
        chunking, prefix = self._context.chunking, f"field-{name}-"
        read, buffer = field_reader(field, chunking), np.empty(chunking.nbytes, np.uint8)
        checksums = np.zeros(chunking.count, np.uint64)
        for chunk in range(chunking.count):
            read(chunk, buffer)
            checksums[chunk] = self._files.write(chunk, buffer, prefix)
            self._context.stop_policy.check()
        return Snapshot(checksums, prefix=prefix)

    def advance(self, steps: Sequence[Step], report: Report) -> Changes:
        """Go on from the last commit, without committing."""
        if self._latest:  # an advance that went too far
            assert self._context.writer is not None
            self._context.writer.retire_unused()
        starts = self._context.state is None
        if self._schedule.pace.divides_steps and steps:
            if starts:
                made, _ = self._pass(self._flow(START), [], {}, set(), lambda share: None)
                self._commit(made, self._context.mark, 0)
            made, changes = self._step_in_parts(steps[0], report)
        else:
            span = Span.of_steps(self._work, steps[0].number if steps else 0, len(steps), starts)
            made, changes = self._pass(self._flow(span), steps, {}, set(), report)
        self._latest = made
        return changes

    def _flow(self, span: Span) -> Dataflow:
        return Dataflow(self._work, self._schedule.chunk_grid, span)

    def _step_in_parts(self, step: Step, report: Report) -> tuple[dict[str, Snapshot], Changes]:
        """The stages that a later pass reads wait on disk until then. They are never committed."""
        runs = self._schedule.pace.runs[step.number % len(self._work.cycle)]
        flows = [self._flow(Span((run,))) for run in runs]
        waiting: dict[str, Snapshot] = {}
        for number, flow in enumerate(flows):
            spent = set(waiting).difference(*(later.inputs for later in flows[number + 1 :]))
            made, changes = self._pass(flow, [step], waiting, spent, _part_of(report, number, len(flows)))
            for name in spent:
                self._retire_whole(waiting.pop(name))
            waiting |= made
        return waiting, changes

    def commit_if_due(self, mark: SolverState, keep: int) -> None:
        """Accept the last `advance`."""
        self._commit(self._latest, mark, keep)
        self._latest = {}
        if self._context.kept < self._context.frames:
            self._context.stop_policy.check()

    def _commit(self, made: Mapping[str, Snapshot], mark: SolverState, keep: int) -> None:
        state, *companion = (made[name].checksums for name in self._work.carried)
        self._context.commit(state, mark, keep, *companion)

    def _pass(
        self, flow: Dataflow, steps: Sequence[Step], waiting: Mapping[str, Snapshot], spent: set[str], report: Report
    ) -> tuple[dict[str, Snapshot], Changes]:
        """The outputs, and the largest change in each step that ends. No later pass reads the `spent` inputs."""
        inputs = {**self._inputs, **waiting}
        committed = zip(self._work.carried, (self._context.state, self._context.companion))
        inputs |= {name: snapshot for name, snapshot in committed if snapshot}
        prefixes = {name: self._prefixes.get(name, f"{name}-") for name in flow.outputs}
        arithmetic = Arithmetic.of(self._work, self._update, flow, steps)
        work = Pass(self._schedule, self._threads, arithmetic, flow, self._files, inputs, prefixes)
        if self._context.cluster:
            outcome = self._on_cluster(work, report)
        else:
            outcome = self._here(work, {name: waiting[name] for name in spent}, report)
        made = {
            name: Snapshot(np.array(outcome.in_order(name), np.uint64), prefix=prefixes[name]) for name in flow.outputs
        }
        return made, outcome.step_changes(flow)

    def _here(self, work: Pass, spent: Mapping[str, Snapshot], report: Report) -> Outcome:
        assert self._window is not None
        outcome, schedule = Outcome.empty(work.flow), self._schedule
        final_readers = last_readers(work.flow, schedule) if spent else {}
        for number, tile in enumerate(schedule.chunk_grid.tiles(schedule.splits)):

            def tick(share: float, number: int = number) -> None:
                report((number + share) / schedule.tiles)
                self._context.stop_policy.check()

            readers = work.readers()
            if spent and work.reads_once(tile):
                for name in spent.keys() & final_readers.keys():
                    readers[name] = self._consuming(readers[name], spent[name], final_readers[name] == number)
            outcome.merge(work.run(tile, self._window, readers, tick))
        return outcome

    def _consuming(self, read: Reader, spent: Snapshot, is_last_read: np.ndarray) -> Reader:
        """A reader that retires each chunk after its last read, so that the pass's output can take its place."""

        def read_and_retire(chunk: int, buffer: np.ndarray) -> None:
            read(chunk, buffer)
            if is_last_read[chunk]:
                self._retire(spent, [chunk])

        return read_and_retire

    def _on_cluster(self, work: Pass, report: Report) -> Outcome:
        assert self._context.cluster is not None
        outcome = Outcome.empty(work.flow)
        tiles = list(self._schedule.chunk_grid.tiles(self._schedule.splits))
        results = run_tasks(self._context.cluster, self._files, partial(run_on_worker, work), tiles)
        for number, (_, part) in enumerate(results):
            outcome.merge(part)
            report((number + 1) / len(tiles))
        return outcome

    def _retire(self, snapshot: Snapshot, chunks: Sequence[int]) -> None:
        self._files.retire(self._files.working_path(k, snapshot.checksums[k], snapshot.prefix) for k in chunks)

    def _retire_whole(self, snapshot: Snapshot) -> None:
        self._retire(snapshot, range(len(snapshot.checksums)))


def _part_of(report: Report, number: int, parts: int) -> Report:
    return lambda share: report((number + share) / parts)
