"""The loop that every compute thread runs: claim the next piece of work, wait for the batch before it, do it.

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
# Shared counters, a cache line apart. FAILED_BATCH starts at the number of batches.
CLAIMED, DONE, FAILED_BATCH, FAILED_CHUNK, COUNTERS = 0, 16, 32, 33, 48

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
def _call(typing: Any, function: Any, frame: Any, chunk: Any, piece: Any, pieces: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [_I64] * 4)
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.float64(*[types.int64] * 5), generate


@njit(inline="always", error_model="numpy")
def _take_items(batches: np.ndarray, chunks: np.ndarray, counters: np.ndarray, changes: np.ndarray) -> None:
    shared, batch = counters.ctypes.data, 0
    while True:
        item = _add(shared + 8 * CLAIMED, 1)
        while item >= batches[batch, FIRST_ITEM] + batches[batch, CHUNKS] * batches[batch, PIECES]:
            batch += 1
            if batch == len(batches):
                return
        row = batches[batch]
        spins = 0
        while _read(shared + 8 * DONE) < row[FIRST_ITEM] and _read(shared + 8 * FAILED_BATCH) >= batch:
            spins += 1
            if spins > _SPINS:
                _give_way()
        if _read(shared + 8 * FAILED_BATCH) < batch:  # the faulty values must stay where they are, to be found
            return
        # Cache tiling: the same piece of each chunk in turn, since those pieces are one another's neighbours.
        piece, place = divmod(item - row[FIRST_ITEM], row[CHUNKS])
        chunk = chunks[row[FIRST_CHUNK] + place]
        change = _call(row[FUNCTION], row[FRAME], chunk, piece, row[PIECES])
        if change != change:
            counters[FAILED_CHUNK], counters[FAILED_BATCH] = chunk, batch
        elif change > changes[batch]:
            changes[batch] = change
        _add(shared + 8 * DONE, 1)


_SOURCE = """from numba import njit


@njit("void(int64[:, ::1], int64[::1], int64[::1], float64[::1])", nogil=True, cache=True, error_model="numpy")
def shift(batches, chunks, counters, changes):
    take_items(batches, chunks, counters, changes)
"""


@cache
def compiled_shift() -> Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]:
    return load_module(_SOURCE, {"take_items": _take_items}).shift
