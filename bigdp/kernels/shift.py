"""The loop that every compute thread runs: do its own share of a batch, help with the others, then wait for the end.

It runs without the interpreter, so a small grid can take many stages for one call, and 64 threads do not queue for
Python's lock.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from bigdp.kernels.cache import load_module

# Columns of a batch. Its items are numbered on from FIRST_ITEM: PIECES for each of CHUNKS chunks.
FUNCTION, FRAME, FIRST_CHUNK, CHUNKS, PIECES, FIRST_ITEM = range(6)
# Shared counters, in cache lines of their own. FAILED_BATCH starts at the number of batches. From CURSORS on there is
# one for each thread: the next item of its share.
DONE, FAILED_BATCH, FAILED_CHUNK, CURSORS, SPACING = 0, 16, 17, 32, 16

_SPINS = 2**17  # about as long as a piece takes; on a busy machine, giving way at once loses a whole time slice
_give_way = types.ExternalFunction("sched_yield", types.int32())
_I64 = ir.IntType(64)
_intrinsic: Any = intrinsic  # Numba's annotation keeps the first parameter, which callers do not pass


@_intrinsic
def _add(typing: Any, address: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", builder.inttoptr(args[0], _I64.as_pointer()), args[1], "seq_cst")

    return types.int64(types.int64, types.int64), generate


@_intrinsic
def _read(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(args[0], _I64.as_pointer()), "acquire", 8)

    return types.int64(types.int64), generate


@_intrinsic
def _replace(typing: Any, address: Any, expected: Any, new: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        outcome = builder.cmpxchg(builder.inttoptr(args[0], _I64.as_pointer()), args[1], args[2], "seq_cst")
        return builder.extract_value(outcome, 1)

    return types.boolean(*[types.int64] * 3), generate


@_intrinsic
def _call(typing: Any, function: Any, frame: Any, chunk: Any, piece: Any, pieces: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [_I64] * 4)
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.float64(*[types.int64] * 5), generate


@njit
def _claim(cursor: int, begin: int, end: int) -> int:
    """The next free item of a share, or `end`. A cursor only grows, as later batches have higher numbers."""
    while True:
        seen = _read(cursor)
        item = max(seen, begin)
        if item >= end or _replace(cursor, seen, item + 1):
            return min(item, end)


@njit(error_model="numpy")
def _locate(item: int, chunks: int, pieces: int, shares: int) -> tuple[int, int]:
    """Which chunk of a batch an item is in, and which piece of it.

    Each share is a run of neighbouring chunks, and takes the same piece of each in turn. Those pieces are one another's
    halo, so they stay in that core's cache.
    """
    runs = min(chunks, shares)
    run = ((item // pieces + 1) * runs - 1) // chunks
    first, end = chunks * run // runs, chunks * (run + 1) // runs
    piece, place = divmod(item - first * pieces, end - first)
    return first + place, piece


@njit(error_model="numpy")
def _finish_share(batch: int, row: np.ndarray, chunks: np.ndarray, counters: np.ndarray, share: int) -> float:
    """Returns the largest change."""
    shared, items, shares = counters.ctypes.data, row[CHUNKS] * row[PIECES], (len(counters) - CURSORS) // SPACING
    begin, end = row[FIRST_ITEM] + items * share // shares, row[FIRST_ITEM] + items * (share + 1) // shares
    cursor, largest = shared + 8 * (CURSORS + SPACING * share), 0.0
    item, done = _claim(cursor, begin, end), 0
    while item < end:
        place, piece = _locate(item - row[FIRST_ITEM], row[CHUNKS], row[PIECES], shares)
        chunk = chunks[row[FIRST_CHUNK] + place]
        change = _call(row[FUNCTION], row[FRAME], chunk, piece, row[PIECES])
        if change != change:
            counters[FAILED_CHUNK], counters[FAILED_BATCH] = chunk, batch
        elif change > largest:
            largest = change
        item, done = _claim(cursor, begin, end), done + 1
    if done:
        _add(shared + 8 * DONE, done)
    return largest


@njit(inline="always", error_model="numpy")
def _take_items(batches: np.ndarray, chunks: np.ndarray, counters: np.ndarray, own: int, changes: np.ndarray) -> None:
    shared, shares = counters.ctypes.data, (len(counters) - CURSORS) // SPACING
    for batch in range(len(batches)):
        row, spins = batches[batch], 0
        while _read(shared + 8 * DONE) < row[FIRST_ITEM] and _read(shared + 8 * FAILED_BATCH) >= batch:
            spins += 1
            if spins > _SPINS:
                _give_way()
        if _read(shared + 8 * FAILED_BATCH) < batch:  # the faulty values must stay where they are, to be found
            return
        for turn in range(shares):
            changes[batch] = max(changes[batch], _finish_share(batch, row, chunks, counters, (own + turn) % shares))


_SOURCE = """from numba import njit


@njit("void(int64[:, ::1], int64[::1], int64[::1], int64, float64[::1])", nogil=True, cache=True, error_model="numpy")
def shift(batches, chunks, counters, own, changes):
    take_items(batches, chunks, counters, own, changes)
"""


@cache
def compiled_shift() -> Callable[[np.ndarray, np.ndarray, np.ndarray, int, np.ndarray], None]:
    return load_module(_SOURCE, {"take_items": _take_items}).shift
