"""Several kernels as one: each block of a chunk goes through all of them while it is in the core's cache.

A block is a run of whole units, and a unit is all the nodes of the axes from some axis on. So any stencil along those
axes finds its neighbours inside the block, and what the kernels hand one another can stay in scratch memory.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from llvmlite import ir

from bigdp.chunking import Chunking
from bigdp.kernels.native.compiler import FUNCTION, Function, compile_function
from bigdp.kernels.native.vector import F64, I64, Code, Int, Variable
from bigdp.kernels.rows import FEWEST_SHARED, Rows
from bigdp.kernels.stencils.kernel import Call
from bigdp.kernels.stencils.loops import OUTPUT_PLACE
from bigdp.kernels.taps import chunk_box

_LARGEST_UNIT_BYTES = 3 * 2**17
_SCRATCH_BYTES = 3 * _LARGEST_UNIT_BYTES  # it is on the thread's stack, which is 2 MiB where `ulimit -s` is unlimited
_BLOCK_BYTES = 2**15  # small units are taken several at a time, so that a call is worth its set-up
_ALIGNMENT = 64


@dataclass(frozen=True)
class Blocking:
    """How a chunk is cut into blocks. Its units span the axes from `axis` on."""

    chunking: Chunking
    axis: int

    @staticmethod
    def choices(chunking: Chunking) -> Iterator["Blocking"]:
        """Those whose units fit in the cache, largest first. There are none if even a row does not."""
        rows = Rows(chunking).lengthened
        for axis in range(1, rows.axis + 1):
            blocking = Blocking(chunking, axis)
            is_whole = chunking.chunk[axis:] == chunking.shape[axis:] and not rows.is_long
            is_shared = math.prod(chunking.shape[:axis]) >= FEWEST_SHARED or axis == rows.axis
            if is_whole and is_shared and blocking.unit_bytes <= _LARGEST_UNIT_BYTES:
                yield blocking

    @cached_property
    def unit_nodes(self) -> int:
        return math.prod(self.chunking.shape[self.axis :])

    @cached_property
    def unit_bytes(self) -> int:
        return self.unit_nodes * np.dtype(self.chunking.dtype).itemsize

    @property
    def units_per_block(self) -> int:
        return max(1, _BLOCK_BYTES // self.unit_bytes)

    @property
    def blocks(self) -> int:
        """The number of blocks in a whole chunk."""
        return -(-math.prod(self.chunking.chunk[: self.axis]) // self.units_per_block)

    @property
    def buffer_bytes(self) -> int:
        return _aligned(self.units_per_block * self.unit_bytes)

    @property
    def most_buffers(self) -> int:
        return _SCRATCH_BYTES // self.buffer_bytes

    @property
    def margin_bytes(self) -> int:
        """Kernels load up to a row past either end of a block, and discard what they find there."""
        return _aligned(Rows(self.chunking).lengthened.length * np.dtype(self.chunking.dtype).itemsize) + _ALIGNMENT


def _aligned(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT


@dataclass(frozen=True)
class Earlier:
    """The output of an earlier kernel of the same fusion."""

    number: int


@dataclass(frozen=True)
class Fusion:
    """What each of some kernels reads: an `Earlier` output, or a grid by its number among those of the fused stage.

    The last kernel's output is the stage's, and so is the change that it returns.
    """

    blocking: Blocking
    reads: tuple[tuple[int | Earlier, ...], ...]

    @cached_property
    def buffers(self) -> tuple[int, ...]:
        """Where each kernel writes: 0 for the stage's own output, which serves as scratch too, or a scratch buffer."""
        numbers = range(len(self.reads))
        buffers, taken = {numbers[-1]: 0}, {0}
        for number in reversed(numbers):  # a buffer is taken from its last reader back to its writer
            for read in self.reads[number]:
                if isinstance(read, Earlier) and read.number not in buffers:
                    buffers[read.number] = next(buffer for buffer in numbers if buffer not in taken)
                    taken.add(buffers[read.number])
            taken.remove(buffers[number])
        return tuple(buffers[number] for number in numbers)

    @property
    def scratch_bytes(self) -> int:
        return max(self.buffers) * self.blocking.buffer_bytes + 2 * self.blocking.margin_bytes

    def call(self, parts: Sequence[Call]) -> Call:
        """The kernels must have been bound with `unit=blocking.unit_nodes`."""
        function = driver(self)
        words = np.array([word for part in parts for word in (part.function, part.arguments)], np.int64)
        return Call(function.address, words.ctypes.data, (function, parts, words))


@lru_cache(maxsize=128)
def driver(fusion: Fusion) -> Function:
    """The kernel that calls the others, a block at a time."""
    blocking, chunking = fusion.blocking, fusion.blocking.chunking
    code = Code(FUNCTION, 4, "float64", 1)
    frame, chunk, piece, pieces = code.arguments
    memory = code.address(code.stack(ir.ArrayType(ir.IntType(8), fusion.scratch_bytes + _ALIGNMENT)))
    scratch = (memory + blocking.margin_bytes + _ALIGNMENT - 1) & -_ALIGNMENT

    # A kernel finds a grid at table[chunk]. For scratch, that is a cell which moves with the block.
    cells = code.address(code.stack(ir.ArrayType(I64, len(fusion.reads))))
    tables = [code.word(frame, OUTPUT_PLACE), *(cells + (k - chunk) * 8 for k in range(max(fusion.buffers)))]
    frames = [_frame(code, fusion, number, tables) for number in range(len(fusion.reads))]

    _, extent = chunk_box(chunking, chunk)
    units = math.prod(extent[: blocking.axis], start=code.int(1))
    blocks = (units + blocking.units_per_block - 1) // blocking.units_per_block
    largest = Variable(code, ir.Constant(F64, 0))
    kernel = ir.FunctionType(F64, [I64] * 4).as_pointer()
    with code.repeat(blocks * piece // pieces, blocks * (piece + 1) // pieces) as block:
        offset = units * block // blocks * blocking.unit_bytes
        for k in range(max(fusion.buffers)):
            code.store((scratch + k * blocking.buffer_bytes - offset).value, cells, 8 * k)
        for number, own in enumerate(frames):
            function = code.ir.inttoptr(code.word(code.word(frame, 0), 2 * number).value, kernel)
            change = code.ir.call(function, [word.value for word in (own, chunk, block, blocks)])
        is_failed = code.ir.fcmp_unordered("uno", largest.get(), largest.get())
        largest.set(code.ir.select(is_failed, largest.get(), code.larger(largest.get(), change)))
    code.ir.ret(largest.get())
    return compile_function(str(code.module))


def _frame(code: Code, fusion: Fusion, number: int, tables: Sequence[Int]) -> Int:
    """One kernel's own frame, on the stack. `tables` has the address table of each buffer."""
    frame = code.arguments[0]
    words = [code.word(code.word(frame, 0), 2 * number + 1), tables[fusion.buffers[number]]]
    for read in fusion.reads[number]:
        if isinstance(read, Earlier):
            words.append(tables[fusion.buffers[read.number]])
        else:
            words.append(code.word(frame, OUTPUT_PLACE + 1 + read))
    own = code.address(code.stack(ir.ArrayType(I64, len(words))))
    for place, word in enumerate(words):
        code.store(word.value, own, 8 * place)
    return own
