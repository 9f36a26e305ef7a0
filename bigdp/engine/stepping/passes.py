"""One pass over one tile, from files to files. The same code runs on one machine and on a cluster's workers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from bigdp.chunking import Chunking
from bigdp.engine.stepping.chunk_grid import Tile
from bigdp.engine.stepping.planner import Schedule
from bigdp.engine.stepping.wavefront import Link, Traversal, Wavefront
from bigdp.engine.stepping.window import Outcome, Reader, Window, open_window
from bigdp.engine.stepping.workload import Stage, Update
from bigdp.errors import StoreError
from bigdp.model.fields import ArrayField
from bigdp.store.chunks import ChunkFiles
from bigdp.store.record import Snapshot


def numbers_of(stages: Sequence[Stage]) -> tuple[int | None, ...]:
    return tuple(stage and stage[1] for stage in stages)


def field_reader(field: ArrayField, chunking: Chunking) -> Reader:
    def read(chunk: int, buffer: np.ndarray) -> None:
        with np.errstate(over="ignore"):
            field.read_into(chunking.box(chunk), chunking.view(chunk, buffer))

    return read


@dataclass(frozen=True)
class Pass:
    schedule: Schedule
    threads: int
    update: Update
    stages: Sequence[Stage]
    links: Sequence[Link]
    files: ChunkFiles
    inputs: Mapping[str, Snapshot | ArrayField]
    prefix: str  # of the files written

    def readers(self) -> dict[str, Reader]:
        return {
            name: partial(self.files.read, source) if isinstance(source, Snapshot)
            else field_reader(source, self.files.chunking)
            for name, source in self.inputs.items()
        }  # fmt: skip

    def run(self, tile: Tile, window: Window, readers: Mapping[str, Reader], tick: Callable[[float], None]) -> Outcome:
        outcome = Outcome(np.zeros(len(self.stages)))
        write = partial(self.files.write, prefix=self.prefix)
        for wavefront in self._wavefronts(tile):
            merge(outcome, window.run(wavefront, self.update, self.stages, readers, write, tick))
        return outcome

    def reads_once(self, tile: Tile) -> bool:
        return len(list(self._wavefronts(tile))) == 1

    def _wavefronts(self, tile: Tile) -> Iterator[Wavefront]:
        """The plan was fitted to one tile. Another may need a few more slots; then it moves in smaller steps."""
        schedule = self.schedule
        for traversal in (schedule.traversal, Traversal(1, 0, schedule.traversal.diagonal)):
            wavefront = Wavefront(schedule.chunk_grid, tile, self.links, traversal, frozenset())
            if wavefront.peak(keeps_output=False) <= schedule.slots:
                yield wavefront
                return
        axis = max(range(len(tile)), key=lambda a: len(tile[a]))
        half = len(tile[axis]) // 2
        assert half, "the plan has room for any single chunk"
        for part in (tile[axis][:half], tile[axis][half:]):
            yield from self._wavefronts((*tile[:axis], part, *tile[axis + 1 :]))


def merge(whole: Outcome, part: Outcome) -> None:
    whole.changes = np.maximum(whole.changes, part.changes)
    whole.outputs.update(part.outputs)


def run_on_worker(shared: tuple[Pass, Path], tile: Tile) -> Outcome:
    work, lease = shared

    def tick(share: float) -> None:
        if not lease.exists():
            raise StoreError(f"This pass is over, or this worker cannot see the store: {lease} is not there.")

    tick(0)
    work.update.compile()
    work.files.find_spares()
    with open_window(work.files.chunking, work.schedule.slots, work.threads) as window:
        return work.run(tile, window, work.readers(), tick)
