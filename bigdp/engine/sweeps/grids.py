"""The three places where a grid is swept: in RAM, through a window on the store, and on a cluster."""

import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from bigdp.engine.context import RunContext
from bigdp.engine.sweeps import tasks
from bigdp.engine.sweeps.active_set import ActiveSet
from bigdp.engine.sweeps.cache import SweepCache
from bigdp.engine.sweeps.parallel_sweep import ParallelSweep
from bigdp.engine.sweeps.planner import Schedule
from bigdp.engine.sweeps.windows import cut_windows, sweep_window
from bigdp.engine.sweeps.work import Rewrite, Update, direction, in_order
from bigdp.engine.tasks import run_tasks
from bigdp.errors import Stopped
from bigdp.store.record import SolverState

_SURVEYED_PER_TASK = 64  # chunks, whose lists of reads all come back through the scheduler

Report = Callable[[float], None]  # takes the share of a sweep that is done


class SweptGrid(ABC):
    """A grid that can be swept. It starts as the last commit left it.

    Each `rewrite` and `sweep` is followed by `commit_if_due`.
    """

    def __init__(self, context: RunContext, schedule: Schedule, slots: int) -> None:
        self.context = context
        self.schedule = schedule
        self.chunking = context.chunking
        self.chunks = range(self.chunking.count)
        self.active_set = ActiveSet(self.chunking.count)
        files = context.writer.files if context.writer else None
        self.cache = SweepCache(self.chunking, slots, files, schedule.threads)
        self.parallel = ParallelSweep(self.cache, schedule.threads, schedule.batch)
        if context.state is not None:
            self.cache.checksums[:] = context.state.checksums

    def prepare(self, update: Update) -> None:
        began = time.monotonic()
        with self.context.stop_policy.interruptible():
            update.prepare()
            self.parallel.prepare()
        self.context.timings["compile_seconds"] += time.monotonic() - began

    def survey(self, update: Update) -> None:
        for chunk, reads in self.parallel.survey(update, self.chunks, self.context.stop_policy.check):
            self.active_set.set_reads(chunk, reads)

    def pieces(self, length: int) -> list[range]:
        return [self.chunks[start : start + length] for start in range(0, len(self.chunks), length)]

    def largest_value(self) -> float:
        """The largest absolute value in the grid."""
        pieces = self.pieces(self.schedule.capacity)
        return max(self.parallel.largest_value(chunks, self.context.stop_policy.check) for chunks in pieces)

    @abstractmethod
    def rewrite(self, rewrite: Rewrite, *, read: bool) -> None:
        """Without `read`, the values that it is given are arbitrary."""

    @abstractmethod
    def sweep(self, update: Update, number: int, report: Report) -> dict[int, float]:
        """Sweep the chunks that are due. Returns a bound on the change in each."""

    @abstractmethod
    def commit_if_due(self, mark: SolverState, keep: int = 0) -> None:
        """The grid is now at this mark: commit it if that is due."""

    def close(self) -> None:
        self.parallel.close()


class Resident(SweptGrid):
    """A grid that stays in RAM, and is written out only for a checkpoint."""

    def __init__(self, context: RunContext, schedule: Schedule) -> None:
        super().__init__(context, schedule, schedule.slots)
        self._mark = context.mark
        self._last_tick = time.monotonic()
        self.cache.hold(self.chunks, context.stop_policy.check, read=context.state is not None)

    def rewrite(self, rewrite: Rewrite, *, read: bool) -> None:
        self.parallel.rewrite(rewrite, self.chunks, self.context.stop_policy.check, read=read)

    def sweep(self, update: Update, number: int, report: Report) -> dict[int, float]:
        def tick(share: float) -> None:
            report(share)
            self._offer_commit()

        self._last_tick = time.monotonic()
        backwards = direction(number, len(self.chunking.shape))
        order = in_order(self.chunks, self.chunking.counts, backwards) if len(self.chunks) > 1 else [0]
        return self.parallel.sweep(update, self.active_set, order, backwards, tick)

    def _offer_commit(self) -> None:
        """A sweep that is half done has only brought the grid nearer its answer, so it is as good to resume from."""
        since = time.monotonic() - self._last_tick
        self._last_tick = time.monotonic()
        if self.context.should_save_and_stop(since):
            self.context.between_passes(self._buffers(), self._mark, since)
        self.context.stop_policy.check()

    def commit_if_due(self, mark: SolverState, keep: int = 0) -> None:
        self._mark = mark
        if keep:
            self.context.commit_resident(self._buffers(), mark, keep)
            for slot in self.cache.free:
                self.cache.pool.release(slot)
        elif self.context.writer is not None:
            self.context.between_passes(self._buffers(), mark, 0.0)

    def _buffers(self) -> list[np.ndarray]:
        return [self.cache.buffer(chunk) for chunk in self.chunks]


class Streamed(SweptGrid):
    """A grid in the store, swept one window at a time.

    Every pass is committed, and writes a chunk at most once, so the store never holds more than two grids.
    """

    def __init__(self, context: RunContext, schedule: Schedule, slots: int | None = None) -> None:
        super().__init__(context, schedule, slots or schedule.slots)
        self._windows: list[range] = []
        self.longest = min(schedule.capacity, len(self.chunks))

    def rewrite(self, rewrite: Rewrite, *, read: bool) -> None:
        for chunks in self.pieces(min(self.longest, self.cache.pool.slots)):
            self.parallel.rewrite(rewrite, chunks, self.context.stop_policy.check, read=read)
            self.cache.save()
        self.cache.flush(self.context.stop_policy.check)

    def _window_chunks(self) -> int:
        return self.schedule.window_chunks(max(len(self.active_set.reads(chunk)) for chunk in self.chunks))

    def windows(self, number: int) -> list[range]:
        if not self._windows:
            self._windows = cut_windows(self.active_set, len(self.chunks), self._window_chunks(), self.longest)
        by_start = {window[0]: window for window in self._windows}
        backwards = direction(number, len(self.chunking.shape))
        return [by_start[start] for start in in_order(list(by_start), self.chunking.counts, backwards)]

    def sweep(self, update: Update, number: int, report: Report) -> dict[int, float]:
        try:
            return self._sweep_windows(update, number, report)
        except Stopped:
            self._commit_what_is_written()
            raise

    def _commit_what_is_written(self) -> None:
        """Each chunk that has been swept is only nearer its answer, so any mix of them is as good to resume from."""
        self.cache.close()
        state = self.context.state
        if state is not None and (self.cache.checksums != state.checksums).any():
            self.context.commit(self.cache.checksums, self.context.mark)

    def _sweep_windows(self, update: Update, number: int, report: Report) -> dict[int, float]:
        tick, windows = self.context.stop_policy.check, self.windows(number)
        changes: dict[int, float] = {}
        for done, window in enumerate(windows, start=1):
            if self._is_due(window):
                upcoming = next(filter(self._is_due, windows[done : done + 1]), range(0))
                changes |= sweep_window(
                    self.parallel, self.schedule, update, self.active_set, window, number, tick, upcoming
                )
            report(done / len(windows))
        self.cache.flush(tick)
        return changes

    def _is_due(self, window: range) -> bool:
        return any(map(self.active_set.is_due, window))

    def commit_if_due(self, mark: SolverState, keep: int = 0) -> None:
        self.context.commit(self.cache.checksums, mark, keep)
        if not keep:
            self.context.stop_policy.check()


class Clustered(Streamed):
    """A grid in the store, whose windows are swept by a cluster's workers.

    The windows of a pass all start from the last commit, so none sees another's changes until the next pass.
    """

    def __init__(self, context: RunContext, schedule: Schedule, workers: int) -> None:
        super().__init__(context, schedule, slots=1)  # for a rewrite that reads the client's own arrays
        self.longest = min(self.longest, -(-len(self.chunks) // workers))
        self._key = ""

    def prepare(self, update: Update) -> None:
        self._key = uuid.uuid4().hex

    def _window_chunks(self) -> int:
        """A task has one window, so there is nothing to read ahead."""
        return self.schedule.capacity

    def _map(self, function: Callable[..., Any], shared: tuple[Any, ...], items: Sequence[Any]) -> Iterator[Any]:
        assert self.context.cluster is not None and self.context.writer is not None
        files = self.context.writer.files
        site = tasks.Site(self.schedule, files, self.cache.checksums.copy())
        return run_tasks(self.context.cluster, files, partial(function, site, *shared), items)

    def _note(self, checksums: dict[int, int]) -> None:
        for chunk, checksum in checksums.items():
            self.cache.checksums[chunk] = checksum

    def survey(self, update: Update) -> None:
        for _, found in self._map(
            tasks.survey, (self._key, update), self.pieces(min(self.longest, _SURVEYED_PER_TASK))
        ):
            for chunk, reads in found:
                self.active_set.set_reads(chunk, reads)

    def largest_value(self) -> float:
        return max(largest for _, largest in self._map(tasks.largest_value, (), self.pieces(self.longest)))

    def rewrite(self, rewrite: Rewrite, *, read: bool) -> None:
        if not rewrite.is_portable:
            return super().rewrite(rewrite, read=read)
        for _, checksums in self._map(tasks.rewrite, (rewrite, read), self.pieces(self.longest)):
            self._note(checksums)

    def sweep(self, update: Update, number: int, report: Report) -> dict[int, float]:
        active_set = self.active_set
        changes: dict[int, float] = {}
        due = [window for window in self.windows(number) if self._is_due(window)]
        items = [(window, active_set.packed_reads(window)) for window in due]
        results = self._map(tasks.sweep, (self._key, update, active_set.with_reads({}), number), items)
        for done, ((window, _), (outcome, moved, seen)) in enumerate(results):
            active_set.moved[window], active_set.seen[window] = moved, seen
            self._note(outcome.checksums)
            changes |= outcome.changes
            report((done + 1) / len(due))
        return changes
