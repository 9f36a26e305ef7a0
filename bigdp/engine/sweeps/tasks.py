"""What the sweeping solvers ask of a cluster's workers. Each function's last two arguments are its task's own."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

import numpy as np

from bigdp.engine.chunk_cache import Tick
from bigdp.engine.sweeps.active_set import ActiveSet
from bigdp.engine.sweeps.cache import SweepCache
from bigdp.engine.sweeps.parallel_sweep import ParallelSweep
from bigdp.engine.sweeps.planner import Schedule
from bigdp.engine.sweeps.windows import sweep_window
from bigdp.engine.sweeps.work import Rewrite, Update
from bigdp.store.chunks import ChunkFiles

_prepared: dict[str, Update] = {}  # the latest alone, so that its tables are filled once and not for every task


@dataclass(frozen=True)
class Outcome:
    """Of one window: the change in each chunk that was swept, and the checksums of those that were written."""

    changes: dict[int, float]
    checksums: dict[int, int]


@dataclass(frozen=True)
class Site:
    """The grid as the tasks of one pass find it."""

    schedule: Schedule
    files: ChunkFiles
    checksums: np.ndarray

    @contextmanager
    def open(self) -> Iterator[ParallelSweep]:
        cache = SweepCache(self.files.chunking, self.schedule.slots, self.files, self.schedule.threads)
        cache.checksums[:] = self.checksums
        with closing(ParallelSweep(cache, self.schedule.threads, self.schedule.batch)) as parallel:
            yield parallel


def _ready(key: str, update: Update) -> Update:
    if key not in _prepared:
        _prepared.clear()
        update.prepare()
        _prepared[key] = update
    return _prepared[key]


def survey(site: Site, key: str, update: Update, chunks: range, tick: Tick) -> list[tuple[int, np.ndarray]]:
    with site.open() as parallel:
        return list(parallel.survey(_ready(key, update), chunks, tick))


def rewrite(site: Site, change: Rewrite, read: bool, chunks: range, tick: Tick) -> dict[int, int]:
    with site.open() as parallel:
        parallel.rewrite(change, chunks, tick, read=read)
        parallel.cache.save()
        return parallel.cache.flush(tick)


def largest_value(site: Site, chunks: range, tick: Tick) -> float:
    with site.open() as parallel:
        return parallel.largest_value(chunks, tick)


def sweep(
    site: Site, key: str, update: Update, active_set: ActiveSet, number: int,
    item: tuple[range, dict[int, np.ndarray]], tick: Tick,
) -> tuple[Outcome, np.ndarray, np.ndarray]:  # fmt: skip
    """Also returns the window's own entries of the active set, which no other task changes."""
    window, reads = item
    active_set = active_set.with_reads(reads)
    with site.open() as parallel:
        changes = sweep_window(parallel, site.schedule, _ready(key, update), active_set, window, number, tick)
        outcome = Outcome(changes, parallel.cache.flush(tick))
    return outcome, active_set.moved[window], active_set.seen[window]
