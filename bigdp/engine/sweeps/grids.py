"""The three places where a grid is swept: in RAM, through a window on the store, and on a cluster."""

import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from bigdp.engine.job import Job
from bigdp.engine.sweeps import tasks
from bigdp.engine.sweeps.activity import Activity
from bigdp.engine.sweeps.planner import Schedule
from bigdp.engine.sweeps.shelf import Shelf
from bigdp.engine.sweeps.team import Team
from bigdp.engine.sweeps.windows import cut_windows, sweep_window
from bigdp.engine.sweeps.work import Rewrite, Update, direction, in_order
from bigdp.store.record import Mark

Report = Callable[[float], None]  # takes the share of a sweep that is done


class SweptGrid(ABC):
    """It starts as the job's last commit left it. Each `rewrite` and `sweep` is followed by a `settle`."""

    def __init__(self, job: Job, schedule: Schedule, slots: int) -> None:
        self.job, self.schedule, self.chunking = job, schedule, job.chunking
        self.chunks, self.activity = range(job.chunking.count), Activity(job.chunking.count)
        self.shelf = Shelf(job.chunking, slots, job.writer.files if job.writer else None)
        self.team = Team(self.shelf, schedule.threads, schedule.batch)
        if job.state is not None:
            self.shelf.checksums[:] = job.state.checksums

    def prepare(self, update: Update) -> None:
        began = time.monotonic()
        with self.job.watch.interruptible():
            update.prepare()
            self.team.prepare()
        self.job.timings["compile_seconds"] += time.monotonic() - began

    def survey(self, update: Update) -> None:
        for chunk, reads in self.team.survey(update, self.chunks, self.job.watch.check):
            self.activity.set_reads(chunk, reads)

    @abstractmethod
    def rewrite(self, rewrite: Rewrite, *, read: bool) -> None:
        """Without `read`, the values that it is given are arbitrary."""

    @abstractmethod
    def sweep(self, update: Update, number: int, report: Report) -> dict[int, float]:
        """Sweep the chunks that are due. Returns a bound on the change in each."""

    @abstractmethod
    def settle(self, mark: Mark, keep: int = 0) -> None:
        """The grid is now at this mark: commit it if that is due."""

    def close(self) -> None:
        self.team.close()


class Resident(SweptGrid):
    def __init__(self, job: Job, schedule: Schedule) -> None:
        super().__init__(job, schedule, schedule.slots)
        self._mark, self._last_tick = job.mark, time.monotonic()
        self.shelf.hold(self.chunks, job.watch.check, read=job.state is not None)

    def rewrite(self, rewrite: Rewrite, *, read: bool) -> None:
        self.team.rewrite(rewrite, self.chunks, self.job.watch.check, read=read)

    def sweep(self, update: Update, number: int, report: Report) -> dict[int, float]:
        def tick(share: float) -> None:
            report(share)
            self._offer_commit()

        backwards, self._last_tick = direction(number, len(self.chunking.shape)), time.monotonic()
        order = in_order(self.chunks, self.chunking.counts, backwards) if len(self.chunks) > 1 else [0]
        return self.team.sweep(update, self.activity, order, backwards, tick)

    def _offer_commit(self) -> None:
        """A sweep that is half done has only brought the grid nearer its answer, so it is as good to resume from."""
        watch, since, self._last_tick = self.job.watch, time.monotonic() - self._last_tick, time.monotonic()
        if self.job.writer is not None and watch.should_save_and_stop(since):
            self.job.between_passes(self._buffers(), self._mark, since)
        watch.check()

    def settle(self, mark: Mark, keep: int = 0) -> None:
        self._mark = mark
        if keep:
            self.job.commit_resident(self._buffers(), mark, keep)
            for slot in self.shelf.free:
                self.shelf.pool.release(slot)
        elif self.job.writer is not None:
            self.job.between_passes(self._buffers(), mark, 0.0)

    def _buffers(self) -> list[np.ndarray]:
        return [self.shelf.buffer(chunk) for chunk in self.chunks]


class Streamed(SweptGrid):
    """Every pass is committed, and writes a chunk at most once, so the store never holds more than two grids."""

    def __init__(self, job: Job, schedule: Schedule, slots: int | None = None) -> None:
        super().__init__(job, schedule, slots or schedule.slots)
        self._windows: list[range] = []
        self.longest = min(schedule.capacity, len(self.chunks))

    def pieces(self, length: int) -> list[range]:
        return [self.chunks[start : start + length] for start in range(0, len(self.chunks), length)]

    def rewrite(self, rewrite: Rewrite, *, read: bool) -> None:
        for chunks in self.pieces(min(self.longest, self.shelf.pool.slots)):
            self.team.rewrite(rewrite, chunks, self.job.watch.check, read=read)
            self.shelf.save(self.job.watch.check)

    def windows(self, number: int) -> list[range]:
        if not self._windows:
            self._windows = cut_windows(self.activity, len(self.chunks), self.schedule.capacity, self.longest)
        by_start, backwards = (
            {window[0]: window for window in self._windows},
            direction(number, len(self.chunking.shape)),
        )
        return [by_start[start] for start in in_order(list(by_start), self.chunking.counts, backwards)]

    def sweep(self, update: Update, number: int, report: Report) -> dict[int, float]:
        changes, windows = dict[int, float](), self.windows(number)
        for done, window in enumerate(windows):
            if any(map(self.activity.is_due, window)):
                tick = self.job.watch.check
                changes |= sweep_window(self.team, self.schedule, update, self.activity, window, number, tick).changes
            report((done + 1) / len(windows))
        return changes

    def settle(self, mark: Mark, keep: int = 0) -> None:
        self.job.commit(self.shelf.checksums, mark, keep)
        if not keep:
            self.job.watch.check()


class Clustered(Streamed):
    """The windows of a pass all start from the last commit, so none sees another's changes until the next pass."""

    def __init__(self, job: Job, schedule: Schedule, workers: int) -> None:
        super().__init__(job, schedule, slots=1)  # for a rewrite that reads the client's own arrays
        self.longest = min(self.longest, -(-len(self.chunks) // workers))
        self._key = ""

    def prepare(self, update: Update) -> None:
        self._key = uuid.uuid4().hex

    def _map(self, function: Callable[..., Any], shared: tuple[Any, ...], items: Sequence[Any]) -> Iterator[Any]:
        assert self.job.cluster is not None and self.job.writer is not None
        files = self.job.writer.files
        with files.lease() as lease:
            site = tasks.Site(self.schedule, files, self.shelf.checksums.copy(), lease)
            yield from self.job.cluster.map(function, (site, *shared), items)

    def _note(self, checksums: dict[int, int]) -> None:
        for chunk, checksum in checksums.items():
            self.shelf.checksums[chunk] = checksum

    def survey(self, update: Update) -> None:
        for _, found in self._map(tasks.survey, (self._key, update), self.pieces(min(self.longest, 64))):
            for chunk, reads in found:
                self.activity.set_reads(chunk, reads)

    def rewrite(self, rewrite: Rewrite, *, read: bool) -> None:
        if not rewrite.is_portable:
            return super().rewrite(rewrite, read=read)
        for _, checksums in self._map(tasks.rewrite, (rewrite, read), self.pieces(self.longest)):
            self._note(checksums)

    def sweep(self, update: Update, number: int, report: Report) -> dict[int, float]:
        activity, changes = self.activity, dict[int, float]()
        due = [window for window in self.windows(number) if any(map(activity.is_due, window))]
        items = [(window, activity.packed_reads(window)) for window in due]
        results = self._map(tasks.sweep, (self._key, update, activity.with_reads({}), number), items)
        for done, ((window, _), (outcome, moved, seen)) in enumerate(results):
            activity.moved[window], activity.seen[window] = moved, seen
            self._note(outcome.checksums)
            changes |= outcome.changes
            report((done + 1) / len(due))
        return changes
