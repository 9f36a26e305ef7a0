"""A small builder for machine code with explicit SIMD, on the LLVM that Numba compiles with.

An auto-vectoriser gives up on a loop for many reasons that a user's dynamics can supply, and `fastmath` lets a loop's
tail round differently from its body. Explicit vectors are fast and bit-reproducible for every system.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir

from bigdp.chunking import arithmetic_for
from bigdp.kernels.native.half import narrowed, widened

I64, I32, I16, F64 = ir.IntType(64), ir.IntType(32), ir.IntType(16), ir.DoubleType()
Value = Any  # an LLVM value


def _operator(instruction: str, reflected: bool = False) -> Callable[[Int, Int | int], Int]:
    def apply(self: Int, other: Int | int) -> Int:
        operands = [self.value, self.code.int(other).value]
        return Int(self.code, getattr(self.code.ir, instruction)(*(operands[::-1] if reflected else operands)))

    return apply


def _comparison(sign: str) -> Callable[[Int, Int | int], Value]:
    return lambda self, other: self.code.ir.icmp_signed(sign, self.value, self.code.int(other).value)


class Int:
    """A 64-bit integer or address known at run time. `//` and `%` are for values that are not negative."""

    def __init__(self, code: Code, value: Value) -> None:
        self.code, self.value = code, value

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __floordiv__, __mod__, __and__ = _operator("udiv"), _operator("urem"), _operator("and_")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals = _comparison("==")

    def at_most(self, limit: Int | int) -> Int:
        return Int(self.code, self.code.ir.select(self < limit, self.value, self.code.int(limit).value))

    def at_least(self, limit: Int | int) -> Int:
        return Int(self.code, self.code.ir.select(self > limit, self.value, self.code.int(limit).value))


class Variable:
    """A value that can be reassigned, across branches and loops."""

    def __init__(self, code: Code, initial: Value) -> None:
        self._code, self._cell = code, code.stack(initial.type)
        self.set(initial)

    def get(self) -> Value:
        return self._code.ir.load(self._cell)

    def set(self, value: Value) -> None:
        self._code.ir.store(value, self._cell)


class Code:
    """One function of integer arguments that returns a float64, and works on vectors of `lanes` numbers.

    The grids' nodes are of type `dtype`. If that is float16, all other numbers are float32.
    """

    def __init__(self, name: str, arguments: int, dtype: str, lanes: int) -> None:
        self.is_half, self.node_bytes = dtype == "float16", np.dtype(dtype).itemsize
        dtype = arithmetic_for(dtype)
        self.module, self.lanes, self.itemsize = ir.Module(name), lanes, np.dtype(dtype).itemsize
        self.dtype, self.scalar = np.dtype(dtype), ir.FloatType() if dtype == "float32" else F64
        self.vector = ir.VectorType(self.scalar, lanes)
        self.bits = ir.VectorType(ir.IntType(8 * self.itemsize), lanes)
        function = ir.Function(self.module, ir.FunctionType(F64, [I64] * arguments), name)
        self.ir = ir.IRBuilder(function.append_basic_block("entry"))
        self.arguments = [Int(self, argument) for argument in function.args]
        self.next_block()

    def next_block(self) -> Any:
        block = self.ir.append_basic_block()
        self.ir.branch(block)
        self.ir.position_at_end(block)
        return block

    def int(self, value: Int | Any) -> Int:
        return value if isinstance(value, Int) else Int(self, ir.Constant(I64, int(value)))

    def stack(self, kind: ir.Type) -> Value:
        with self.ir.goto_entry_block():
            return self.ir.alloca(kind)

    @contextmanager
    def repeat(self, start: Int | Any, stop: Int | Any, step: Callable[[], Int | Any] = lambda: 1) -> Iterator[Int]:
        """A loop. `step` is asked for after the body, which may have worked it out."""
        counter = Variable(self, self.int(start).value)
        head = self.next_block()
        index = Int(self, counter.get())
        with self.ir.if_then(index < stop):
            yield index
            counter.set((index + step()).value)
            self.ir.branch(head)

    def word(self, address: Int, index: Int | Any) -> Int:
        """Entry `index` of the int64 array at `address`."""
        return Int(self, self.ir.load(self._pointer(address, self.int(index) * 8, I64)))

    def constants(self, values: Sequence[Any]) -> Int:
        """The address of an int64 array that is part of the code."""
        kind = ir.ArrayType(I64, len(values))
        array = ir.GlobalVariable(self.module, kind, self.module.get_unique_name("constants"))
        array.initializer, array.global_constant, array.linkage = ir.Constant(kind, list(values)), True, "internal"
        return self.address(array)

    def address(self, pointer: Value) -> Int:
        return Int(self, self.ir.ptrtoint(pointer, I64))

    def _pointer(self, address: Int, offset: Int | Any, kind: ir.Type) -> Value:
        base = self.ir.inttoptr(address.value, ir.IntType(8).as_pointer())
        return self.ir.bitcast(self.ir.gep(base, [self.int(offset).value]), kind.as_pointer())

    def load(self, address: Int, offset: Int | Any = 0) -> Value:
        """A vector, from `offset` bytes past the address."""
        return self.ir.load(self._pointer(address, offset, self.vector), align=self.itemsize)

    def load_one(self, address: Int, offset: Int | Any = 0) -> Value:
        return self.ir.load(self._pointer(address, offset, self.scalar))

    def load_nodes(self, address: Int, offset: Int | Any = 0) -> Value:
        """A vector of a grid's values."""
        if not self.is_half:
            return self.load(address, offset)
        bits = self.ir.load(self._pointer(address, offset, ir.VectorType(I16, self.lanes)), align=2)
        # Without the fence, LLVM moves each select ahead of the conversion, and then has to convert once more.
        return self.intrinsic("arithmetic.fence", widened(self.ir, bits))

    def load_node(self, address: Int, offset: Int | Any = 0) -> Value:
        if not self.is_half:
            return self.load_one(address, offset)
        return widened(self.ir, self.ir.load(self._pointer(address, offset, I16)))

    def store_nodes(self, value: Value, address: Int, offset: Int | Any = 0) -> None:
        self.store(narrowed(self.ir, value) if self.is_half else value, address, offset)

    def prefetch(self, address: Int, offset: Int | Any) -> None:
        """A hint, which is harmless at any address."""
        pointer, name = self._pointer(address, offset, ir.IntType(8)), "llvm.prefetch.p0"
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, I32, I32, I32])
        for_reading_data_soon = [ir.Constant(I32, flag) for flag in (0, 3, 1)]
        function = self.module.globals.get(name) or ir.Function(self.module, kind, name)
        self.ir.call(function, [pointer, *for_reading_data_soon])

    def store(self, value: Value, address: Int, offset: Int | Any = 0) -> None:
        self.ir.store(value, self._pointer(address, offset, value.type), align=self.node_bytes)

    def number(self, value: float) -> Value:
        """A constant in every lane."""
        with np.errstate(over="ignore"):
            return ir.Constant(self.vector, [float(self.dtype.type(value))] * self.lanes)

    def splat(self, value: Value) -> Value:
        """A scalar in every lane."""
        blank = ir.Constant(ir.VectorType(value.type, self.lanes), ir.Undefined)
        first = self.ir.insert_element(blank, value, ir.Constant(I32, 0))
        return self.ir.shuffle_vector(first, blank, ir.Constant(ir.VectorType(I32, self.lanes), None))

    def float_of(self, value: Int) -> Value:
        return self.splat(self.ir.sitofp(value.value, self.scalar))

    def lane(self, vector: Value, lane: Any) -> Value:
        return self.ir.extract_element(vector, ir.Constant(I32, lane))

    def by_lane(self, function: Callable[..., Value], *vectors: Value) -> Value:
        """The vector of a scalar function's results on each lane."""
        result = ir.Constant(self.vector, ir.Undefined)
        for lane in range(self.lanes):
            value = function(*(self.lane(vector, lane) for vector in vectors))
            result = self.ir.insert_element(result, value, ir.Constant(I32, lane))
        return result

    def call(self, name: str, *args: Value) -> Value:
        """An external function whose result has the type of its arguments."""
        kind = ir.FunctionType(args[0].type, [arg.type for arg in args])
        return self.ir.call(self.module.globals.get(name) or ir.Function(self.module, kind, name), args)

    def intrinsic(self, name: str, *args: Value) -> Value:
        return self.call(f"llvm.{name}.v{self.lanes}f{8 * self.itemsize}", *args)

    def where_negative(self, mask: Value, a: Value, b: Value) -> Value:
        is_set = self.ir.icmp_signed("<", self.ir.bitcast(mask, self.bits), ir.Constant(self.bits, None))
        return self.ir.select(is_set, a, b)

    def larger(self, a: Value, b: Value) -> Value:
        """One instruction; b if either is NaN."""
        return self.ir.select(self.ir.fcmp_ordered(">", a, b), a, b)

    def smaller(self, a: Value, b: Value) -> Value:
        """One instruction; b if either is NaN."""
        return self.ir.select(self.ir.fcmp_ordered("<", a, b), a, b)

    def minmod(self, a: Value, b: Value, c: Value) -> Value:
        """The nearest to zero of three numbers, or zero if a and b differ in sign. If they agree, c must agree too.

        As integers, floats of one sign are in order of size. Signed and unsigned order differ just where the signs do.
        """
        a, b, c = (self.ir.bitcast(x, self.bits) for x in (a, b, c))
        suffix = f"v{self.lanes}i{8 * self.itemsize}"
        unsigned, signed = (self.call(f"llvm.{name}.{suffix}", a, b) for name in ("umin", "smin"))
        nearest, agree = self.call(f"llvm.umin.{suffix}", unsigned, c), self.ir.icmp_signed("==", unsigned, signed)
        return self.ir.bitcast(self.ir.select(agree, nearest, ir.Constant(self.bits, None)), self.vector)

    def in_any_lane(self, condition: Value) -> Value:
        lanes = ir.IntType(self.lanes)
        return self.ir.icmp_signed("!=", self.ir.bitcast(condition, lanes), ir.Constant(lanes, 0))

    def return_largest(self, vector: Value) -> None:
        """End the function with the greatest lane, or NaN if any lane is."""
        result = self.lane(vector, 0)
        for lane in range(1, self.lanes):
            is_nan = self.ir.fcmp_unordered("uno", result, result)
            result = self.ir.select(is_nan, result, self.larger(result, self.lane(vector, lane)))
        self.ir.ret(self.ir.fpext(result, F64))
