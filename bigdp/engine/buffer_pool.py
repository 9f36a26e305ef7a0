"""All the RAM for grid data: one block, cut into chunk-sized slots."""

import mmap
from contextlib import suppress

import numpy as np

from bigdp.chunking import MAX_ROW, Chunking
from bigdp.engine.numa import spread_over_nodes
from bigdp.errors import InputError
from bigdp.store.chunks import BLOCK, padded
from bigdp.units import format_bytes

# Kernels load up to a row past either end of a chunk, and discard what they find there.
_GUARD = padded(4 * MAX_ROW * 8)
_HUGE_PAGE = 2**21


def slot_bytes(chunking: Chunking) -> int:
    """An odd number of blocks, so that the same node of different chunks falls in different cache sets."""
    return (padded(chunking.nbytes) // BLOCK | 1) * BLOCK


def pool_bytes(chunking: Chunking, slots: int) -> int:
    return slots * slot_bytes(chunking) + 2 * _GUARD + _HUGE_PAGE


def slots_within(chunking: Chunking, spare: int) -> int:
    return max(0, (spare - pool_bytes(chunking, 0)) // slot_bytes(chunking))


class BufferPool:
    """Slots are aligned for direct I/O, and take up memory only once they are touched."""

    def __init__(self, chunking: Chunking, slots: int, threads: int = 1) -> None:
        self.chunking = chunking
        self.slots = slots
        self.stride = slot_bytes(chunking)
        size = slots * self.stride + 2 * _GUARD
        try:
            self._block = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        except OSError as error:
            raise InputError(f"This machine cannot supply {format_bytes(size)} of RAM; lower `memory`.") from error
        with suppress(AttributeError, OSError):  # a stencil touches dozens of far-apart pages at once
            self._block.madvise(mmap.MADV_HUGEPAGE)
        self._bytes = np.frombuffer(self._block, np.uint8)[_GUARD:]
        self.start = self._bytes.ctypes.data
        if threads > 1:
            spread_over_nodes(self.start - _GUARD, size)

    def address(self, slot: int) -> int:
        return self.start + slot * self.stride

    def buffer(self, slot: int) -> np.ndarray:
        return self._bytes[slot * self.stride : (slot + 1) * self.stride]

    def release(self, slot: int) -> None:
        """Give a slot's memory back to the system."""
        start = -(-(_GUARD + slot * self.stride) // mmap.PAGESIZE) * mmap.PAGESIZE
        length = (_GUARD + (slot + 1) * self.stride - start) // mmap.PAGESIZE * mmap.PAGESIZE
        if length > 0:
            self._block.madvise(mmap.MADV_DONTNEED, start, length)
