"""The loops of a sweep kernel, over the rows of one chunk and the vectors of a row, and the compiled kernel.

A kernel is `float64 sweep(frame, chunk, backwards, inputs)`. Bit k of `backwards` reverses axis k. `inputs` points at
the addresses of the constants, tables and arrays, and `frame` at these int64 words:

    the address of the array of chunk addresses | the chunk's old values | its new values | the kernel's own words
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from llvmlite import ir

from bigdp.kernels.compiler import FUNCTION, compile_function
from bigdp.kernels.sweeps.program import Program
from bigdp.kernels.vector import F64, Code, Int, Value, Variable


class Nest:
    """Subclasses fill in `build`. Inside `rows`, `first` is the row's first node in the chunk; inside `vectors`,
    `node` is the vector's first node in the row."""

    def __init__(self, program: Program, lanes: int | None = None) -> None:
        self.program, self.chunking = program, program.chunking
        code = self.code = Code(FUNCTION, 4, program.dtype, lanes or program.lanes)
        self.frame, self.chunk, self._backwards, inputs = code.arguments
        self.addresses, self.old, self.new = (code.word(self.frame, k) for k in range(3))
        words = (code.word(inputs, k) for k in range(1 + len(program.tables) + len(program.arrays)))
        constants = next(words)
        self._tables = {name: next(words) for name in program.tables}
        self.arrays = {samples: next(words) for samples in program.arrays}
        shape, counts, widths = self.chunking.shape, self.chunking.counts, self.chunking.chunk
        self.origin = [self.chunk // math.prod(counts[k + 1 :]) % counts[k] * widths[k] for k in range(len(shape))]
        self.extent = [(n - start).at_most(width) for n, start, width in zip(shape, self.origin, widths)]
        self.length = self.extent[-1] if counts[-1] > 1 else code.int(program.row)
        self.index: list[Int] = []
        self.first = self.node = self.action = code.int(0)
        self.largest = Variable(code, code.number(0))
        self._starts: dict[str, Int] = {}
        self._uniform: dict[str, Value] = {
            name: code.splat(code.load_one(constants, k * code.itemsize)) for k, name in enumerate(program.constants)
        }
        self._kind_offsets: dict[str, Int] = {}

    def build(self) -> None:
        raise NotImplementedError

    def enter_axis(self, axis: int) -> None:
        """Called at the top of the loop over an axis outside the row."""

    def assembly(self) -> str:
        """The kernel returns the greatest lane of `largest`."""
        code = self.code
        self.build()
        result = code.lane(self.largest.get(), 0)
        for lane in range(1, code.lanes):
            result = code.larger(code.lane(self.largest.get(), lane), result)
        code.ir.ret(code.ir.fpext(result, F64))
        return str(code.module)

    def choose(self, condition: Value, if_true: Int, if_false: Int) -> Int:
        return Int(self.code, self.code.ir.select(condition, if_true.value, if_false.value))

    def any_lane(self, condition: Value) -> Value:
        bits = self.code.ir.bitcast(condition, ir.IntType(self.code.lanes))
        return self.code.ir.icmp_unsigned("!=", bits, ir.Constant(bits.type, 0))

    def counting_from(self, start: Int) -> Value:
        code = self.code
        return code.ir.fadd(code.float_of(start), ir.Constant(code.vector, [float(k) for k in range(code.lanes)]))

    def _directed(self, axis: int, step: Int, last: Int) -> Int:
        return self.choose((self._backwards & (1 << axis)) > 0, last - step, step)

    @contextmanager
    def rows(self) -> Iterator[None]:
        with ExitStack() as loops:
            for axis in range(self.program.row_axis):
                step = loops.enter_context(self.code.repeat(0, self.extent[axis]))
                local = self._directed(axis, step, self.extent[axis] - 1)
                self.index.append(self.origin[axis] + local)
                self.first = self.first + local * math.prod(self.chunking.chunk[axis + 1 :])
                self.enter_axis(axis)
            self._find_tables()
            yield

    @contextmanager
    def vectors(self) -> Iterator[None]:
        last = self.length - self.code.lanes
        with self.code.repeat(0, self.length, lambda: self.code.lanes) as step:
            self.node = self._directed(self.program.row_axis, step.at_most(last), last)
            yield

    def _find_tables(self) -> None:
        code, shape = self.code, self.chunking.shape
        for name, table in self.program.tables.items():
            position, width = code.int(0), math.prod(shape[axis] for axis in table.inner)
            for axis in table.outer:
                position = position * shape[axis] + self.index[axis]
            position = position * (len(table.examples) * width) + (self.origin[-1] if table.inner else 0)
            self._starts[name] = self._tables[name] + position * code.itemsize
            if len(table.examples) > 1:
                self._kind_offsets[name] = code.constants((table.kinds * width * code.itemsize).tolist())
            elif not table.inner:
                self._uniform[name] = code.splat(code.load_one(self._starts[name]))

    def leaf(self, name: str) -> Value:
        """A constant, a table's entries or an axis's node numbers, at the current vector and action."""
        code = self.code
        if name in self._uniform:
            return self._uniform[name]
        if name not in self._starts:
            axis = int(name[1:])
            is_outer = axis < self.program.row_axis
            return code.float_of(self.index[axis]) if is_outer else self.counting_from(self.origin[-1] + self.node)
        offset = code.word(self._kind_offsets[name], self.action) if name in self._kind_offsets else code.int(0)
        if self.program.tables[name].inner:
            return code.load(self._starts[name], offset + self.node * code.itemsize)
        return code.splat(code.load_one(self._starts[name], offset))


class Inputs:
    """A program's constants, tables and arrays, which its kernels share."""

    def __init__(self, program: Program) -> None:
        with np.errstate(over="ignore"):
            self._arrays = [np.array([*program.constants.values()], program.dtype)]
        self._arrays += [table.fill(program.grid, program.dtype) for table in program.tables.values()]
        self._arrays += [samples.values.astype(program.dtype, copy=False) for samples in program.arrays]
        self._addresses = np.array([array.ctypes.data for array in self._arrays], np.int64)
        self.address = self._addresses.ctypes.data


class Kernel:
    """Calls release the interpreter's lock."""

    def __init__(self, nest: Nest, inputs: Inputs) -> None:
        self._function, self._inputs = compile_function(nest.assembly()), inputs
        self.addresses: tuple[int, int] = self._function.address, inputs.address

    def __call__(self, frame: Sequence[Any], chunk: int) -> float:
        """One call, with no axis reversed. Arrays in the frame stand for their addresses."""
        words = np.array([word.ctypes.data if isinstance(word, np.ndarray) else word for word in frame], np.int64)
        return self._function(words.ctypes.data, chunk, 0, self._inputs.address)
