"""The chunks that are in RAM, and their way to and from the store."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from bigdp.chunking import Chunking
from bigdp.engine.buffer_pool import BufferPool
from bigdp.engine.context import io_threads
from bigdp.store.chunks import ChunkFiles
from bigdp.store.record import Snapshot

Tick = Callable[[], None]  # called several times a second; it may raise to stop the work


class Shelf:
    """`addresses` has the address of each chunk that is held. Chunks that are unchanged make way, oldest first.

    `checksums` names the stored version of every chunk, and `unsaved` those that have changed since.
    """

    def __init__(self, chunking: Chunking, slots: int, files: ChunkFiles | None) -> None:
        self.chunking, self.pool, self._files = chunking, BufferPool(chunking, slots), files
        self.free = list(reversed(range(slots)))
        self.addresses = np.zeros(chunking.count, np.int64)
        self.checksums = np.zeros(chunking.count, np.uint64)
        self.unsaved: set[int] = set()
        self._slots: dict[int, int] = {}

    def buffer(self, chunk: int) -> np.ndarray:
        return self.pool.buffer(self._slots[chunk])

    def address(self, slot: int) -> int:
        return self.pool.start + slot * self.pool.stride

    def place(self, chunk: int, slot: int) -> None:
        """From now on, this slot is the chunk."""
        if chunk in self._slots:
            self.free.append(self._slots.pop(chunk))
        self._slots[chunk], self.addresses[chunk] = slot, self.address(slot)

    def make_room(self, slots: int, keep: Iterable[int] = ()) -> None:
        if len(self.free) < slots:
            needed = self.unsaved.union(keep)
            for chunk in [chunk for chunk in self._slots if chunk not in needed][: slots - len(self.free)]:
                self.free.append(self._slots.pop(chunk))
                self.addresses[chunk] = 0
        assert len(self.free) >= slots, "the plan left too few slots"

    def hold(self, chunks: Sequence[int], tick: Tick, *, read: bool = True, spare: int = 0) -> None:
        """Have these chunks in RAM, and `spare` slots free. Without `read`, those that were absent hold anything."""
        absent = [chunk for chunk in chunks if chunk not in self._slots]
        self.make_room(len(absent) + spare, chunks)
        for chunk in chunks:
            self.place(chunk, self._slots.pop(chunk) if chunk in self._slots else self.free.pop())
        if read and absent:
            assert self._files is not None
            files, stored = self._files, Snapshot(self.checksums)
            with io_threads() as threads:
                for _ in threads.map(lambda chunk: files.read(stored, chunk, self.buffer(chunk)), absent):
                    tick()

    def save(self, tick: Tick) -> dict[int, int]:
        """Write the changed chunks, without committing them. Returns their checksums."""
        assert self._files is not None
        chunks, saved = sorted(self.unsaved), {}
        with io_threads() as threads:
            for chunk, checksum in zip(chunks, threads.map(self._files.write, chunks, map(self.buffer, chunks))):
                self.checksums[chunk] = saved[chunk] = checksum
                tick()
        self.unsaved.clear()
        return saved
