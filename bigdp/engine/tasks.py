"""The one kind of task that a cluster's workers run for a pass, whatever the solver.

A task reads committed chunks, and writes new ones that count only once the client commits their checksums. So it may be
repeated, or come late.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar

from bigdp.engine.chunk_cache import Tick
from bigdp.errors import StoreError
from bigdp.store.chunks import ChunkFiles

if TYPE_CHECKING:
    from bigdp.engine.cluster import Cluster

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class _Task(Generic[Item, Result]):
    """What the tasks of one pass share. They are wanted while the file `lease` exists."""

    work: Callable[[Item, Tick], Result]
    files: ChunkFiles
    lease: Path

    def run(self, item: Item) -> Result:
        self._tick()
        self.files.find_spares()
        return self.work(item, self._tick)

    def _tick(self) -> None:
        if not os.path.exists(self.lease):
            raise StoreError(f"This pass is over, or this worker cannot see the store: {self.lease} is not there.")


def run_tasks(
    cluster: "Cluster", files: ChunkFiles, work: Callable[[Item, Tick], Result], items: Sequence[Item]
) -> Iterator[tuple[Item, Result]]:
    """Yield each item with its result, as they finish. `work` must pickle, and write through these same `files`."""
    with files.lease() as lease:
        yield from cluster.map(_Task.run, _Task(work, files, lease), items)
