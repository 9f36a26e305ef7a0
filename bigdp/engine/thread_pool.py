"""The compute threads."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from bigdp.kernels import thread_loop

_PIECE_NODES = 2**15  # small enough that a piece and its neighbours fit in the cache, large enough to claim cheaply
_LEAST_PIECE_NODES = 2**12
_PIECES_PER_THREAD = 8


class Batch(NamedTuple):
    """One kernel on some chunks, in any order."""

    function: int
    frame: int
    chunks: Sequence[int]
    blocks: int | None = None  # the most pieces that a chunk can usefully be split in, if there is a limit


def pieces_per_chunk(chunks: int, chunk_nodes: int, threads: int, blocks: int | None = None) -> int:
    """Into how many pieces each of a batch's chunks is split."""
    for_balance = -(-threads * _PIECES_PER_THREAD // chunks)
    pieces = max(1, min(max(chunk_nodes // _PIECE_NODES, for_balance), chunk_nodes // _LEAST_PIECE_NODES))
    return pieces if blocks is None else min(pieces, blocks)


def least_batch(chunk_nodes: int, threads: int) -> int:
    """The fewest chunks that give every thread its share of pieces."""
    return -(-threads * _PIECES_PER_THREAD // max(1, chunk_nodes // _LEAST_PIECE_NODES))


class NotFinite(Exception):
    """A kernel produced NaN or infinity in this chunk. Later batches were not run."""

    def __init__(self, batch: int, chunk: int) -> None:
        self.batch, self.chunk = batch, chunk


class ThreadPool:
    """Runs batches of kernel calls in order, sharing each batch among all threads."""

    def __init__(self, threads: int, chunk_nodes: int) -> None:
        self._threads, self._chunk_nodes = threads, chunk_nodes
        self._helpers = {own: ThreadPoolExecutor(1, thread_name_prefix="bigdp-compute") for own in range(1, threads)}
        self._running: dict[int, Future[None]] = {}
        self._loop, self._board = thread_loop.compiled_loop(), np.zeros(thread_loop.BOARD, np.int64)

    def run(self, batches: Sequence[Batch]) -> np.ndarray:
        """Returns the largest change in each batch."""
        rows, chunks, items, widest = [], list[int](), 0, 0
        for function, frame, own, blocks in batches:
            pieces = pieces_per_chunk(len(own), self._chunk_nodes, self._threads, blocks)
            rows.append((function, frame, len(chunks), len(own), pieces, items))
            chunks += own
            items, widest = items + len(own) * pieces, max(widest, len(own) * pieces)
        threads = min(self._threads, widest)
        counters, changes = (
            np.zeros(thread_loop.CURSORS + thread_loop.SPACING * threads, np.int64),
            np.zeros((threads, len(rows))),
        )
        counters[thread_loop.FAILED_BATCH] = len(rows)
        arrays = np.array(rows, np.int64), np.array(chunks, np.int64), counters, changes
        self._board[thread_loop.ARRAYS :] = [word for array in arrays for word in (array.ctypes.data, len(array))]
        self._wake(threads)
        self._loop(self._board, 0, 0)
        if counters[thread_loop.FAILED_BATCH] < len(rows):
            raise NotFinite(int(counters[thread_loop.FAILED_BATCH]), int(counters[thread_loop.FAILED_CHUNK]))
        return changes.max(axis=0)

    def _wake(self, threads: int) -> None:
        """Helpers stay on from one call to the next, unless the gap is long. One that is just leaving misses a call."""
        for own in range(1, threads):
            if own not in self._running or self._running[own].done():
                self._running[own] = self._helpers[own].submit(
                    self._loop, self._board, own, self._board[thread_loop.JOB]
                )

    def close(self) -> None:
        self._board[thread_loop.DISMISSED] = 1
        for helper in self._helpers.values():
            helper.shutdown()
