"""What a cluster's workers run. A task reads committed chunks, and writes new ones that count only once the client
commits their checksums, so it may be repeated or come late."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bigdp.engine.sweeps.active_set import ActiveSet
from bigdp.engine.sweeps.parallel_sweep import ParallelSweep
from bigdp.engine.sweeps.planner import Schedule
from bigdp.engine.sweeps.shelf import Shelf
from bigdp.engine.sweeps.windows import Outcome, sweep_window
from bigdp.engine.sweeps.work import Rewrite, Update
from bigdp.errors import Stopped
from bigdp.store.chunks import ChunkFiles

_prepared: dict[str, Update] = {}  # the latest alone, so that its tables are filled once and not for every task


@dataclass(frozen=True)
class Site:
    """What the tasks of one pass share. They are wanted while `lease` exists."""

    schedule: Schedule
    files: ChunkFiles
    checksums: np.ndarray
    lease: Path

    def tick(self) -> None:
        if not self.lease.exists():
            raise Stopped("This task's pass has ended.")

    @contextmanager
    def team(self) -> Iterator[ParallelSweep]:
        self.tick()
        self.files.find_spares()
        shelf = Shelf(self.files.chunking, self.schedule.slots, self.files)
        shelf.checksums[:] = self.checksums
        with closing(ParallelSweep(shelf, self.schedule.threads, self.schedule.batch)) as team:
            yield team


def _ready(key: str, update: Update) -> Update:
    if key not in _prepared:
        _prepared.clear()
        update.prepare()
        _prepared[key] = update
    return _prepared[key]


def survey(shared: tuple[Site, str, Update], chunks: range) -> list[tuple[int, np.ndarray]]:
    site, key, update = shared
    with site.team() as team:
        return list(team.survey(_ready(key, update), chunks, site.tick))


def rewrite(shared: tuple[Site, Rewrite, bool], chunks: range) -> dict[int, int]:
    site, change, read = shared
    with site.team() as team:
        team.rewrite(change, chunks, site.tick, read=read)
        return team.shelf.save(site.tick)


def largest_value(shared: tuple[Site], chunks: range) -> float:
    (site,) = shared
    with site.team() as team:
        return team.largest_value(chunks, site.tick)


def sweep(
    shared: tuple[Site, str, Update, ActiveSet, int], item: tuple[range, dict[int, np.ndarray]]
) -> tuple[Outcome, np.ndarray, np.ndarray]:
    """Also returns the window's own entries of the activity, which no other task changes."""
    (site, key, update, active_set, number), (window, reads) = shared, item
    active_set = active_set.with_reads(reads)
    with site.team() as team:
        outcome = sweep_window(team, site.schedule, _ready(key, update), active_set, window, number, site.tick)
    return outcome, active_set.moved[window], active_set.seen[window]
