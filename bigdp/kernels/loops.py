"""The loop nest of a stencil kernel: over sheets of rows, the rows of a sheet, and the vectors of a row.

The kernel is `float64 update(frame, chunk, piece, pieces)`: it updates one of `pieces` equal parts of a chunk, and
returns the largest change, or NaN if any new value is not finite. `kernel.Call` describes the frame.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Set
from functools import partial

from llvmlite import ir

from bigdp.kernels.emit import Emitter
from bigdp.kernels.phases import TAP, Phase, shared_by, tap_axes
from bigdp.kernels.stencil import SEGMENT, Stencil
from bigdp.kernels.taps import Block, Geometry, OuterAxis, Place, Taps, long_row_taps, row_taps
from bigdp.kernels.vector import F64, Code, Int, Value, Variable
from bigdp.symbolic.expr import walk

FUNCTION = "bigdp_update"
_BLOCK = 256  # nodes of a row that go through the phases together


def assembly(stencil: Stencil, finite: Set[str]) -> str:
    """The kernel in LLVM's text form. `finite` names the tables that hold only finite numbers."""
    nest = _Nest(stencil, finite)
    nest.build()
    return str(nest.code.module)


class _Nest:
    def __init__(self, stencil: Stencil, finite: Set[str]) -> None:
        self.stencil, self.finite, self.chunking = stencil, finite, stencil.chunking
        self.geometry = Geometry(stencil.chunking, stencil.grid.wraps, stencil.halo)
        code = self.code = Code(FUNCTION, 4, stencil.chunking.dtype, stencil.lanes)
        frame, chunk = code.arguments[:2]
        arguments = code.word(frame, 0)
        words = (code.word(arguments, k) for k in itertools.count())
        self.variant, scalars = next(words), next(words)
        layers = {"out": code.word(frame, 1)} | {name: code.word(frame, next(words)) for name in ("v", *stencil.inputs)}
        self.place = Place(chunk, layers["v"])
        self.bases = {name: code.word(addresses, chunk) for name, addresses in layers.items()}
        self.tables = {name: next(words) for name in stencil.tables}
        self.arrays = {samples: next(words) for samples in stencil.arrays}
        self.uniform = {  # symbols with one value along a row
            name: code.splat(code.load_one(scalars, k * code.itemsize)) for k, name in enumerate(stencil.scalars)
        }
        counts, widths = self.chunking.counts, self.chunking.chunk
        self.origin = [chunk // math.prod(counts[a + 1 :]) % counts[a] * widths[a] for a in range(len(counts))]
        self.extent = [(n - start).at_most(c) for n, start, c in zip(self.chunking.shape, self.origin, widths)]
        block = ir.ArrayType(code.vector, _BLOCK // code.lanes)
        self.scratch = {name: code.address(code.stack(block)) for phase in stencil.phases for name in phase}
        self.poison, self.largest = Variable(code, code.number(0)), Variable(code, code.number(0))

    def build(self) -> None:
        code, stencil = self.code, self.stencil
        piece, pieces = code.arguments[2:]
        outer = range(stencil.row_axis)
        rows = math.prod(self.extent[: stencil.row_axis], start=code.int(stencil.segments))
        stop, count = rows * (piece + 1) // pieces, code.int(1)
        with code.repeat(rows * piece // pieces, stop, lambda: count) as first:
            row = first // stencil.segments
            local = [row // (self.geometry.stride(a) // stencil.row) % self.chunking.chunk[a] for a in outer]
            index = [start + k for start, k in zip(self.origin, local)]
            axes = {a: self._outer_axis(a, index[a]) for a in outer[:-1]}
            if outer and stencil.segments == 1:
                count = (self.chunking.chunk[outer[-1]] - local[-1]).at_most(stop - first)
            with code.repeat(0, count) as step:
                if outer:
                    index[-1] = index[-1] + step
                    axes[outer[-1]] = self._outer_axis(outer[-1], index[-1])
                self._row(row + step, first % stencil.segments, index, axes)
        self._return()

    def _outer_axis(self, axis: int, index: Int) -> OuterAxis | None:
        return OuterAxis(self.code, self.geometry, self.place, axis, index) if self.stencil.halo else None

    def _row(self, row: Int, segment: Int, index: list[Int], axes: dict[int, OuterAxis | None]) -> None:
        code, stencil = self.code, self.stencil
        starts = {name: base + row * (stencil.row * code.itemsize) for name, base in self.bases.items()}
        uniform = dict(self.uniform)
        for name, table in stencil.tables.items():
            position, full = code.int(0), [*index, *self.origin[stencil.row_axis :]]
            for axis in table.axes:
                position = position * self.chunking.shape[axis] + full[axis]
            if table.axes and table.axes[-1] >= stencil.row_axis:
                starts[name] = self.tables[name] + position * code.itemsize
            else:
                uniform[name] = code.splat(code.load_one(self.tables[name], position * code.itemsize))
        length = self.extent[-1] if stencil.is_long else code.int(stencil.row)
        begin, end = (segment * SEGMENT, ((segment + 1) * SEGMENT).at_most(length)) if stencil.is_long else (0, length)
        with code.repeat(begin, end, lambda: _BLOCK) as first:
            block = Block(first, (first + _BLOCK).at_most(end), length, -(-min(_BLOCK, stencil.row) // code.lanes))
            for phase in (*stencil.phases, None):
                used = sorted(tap_axes(*(stencil.roots if phase is None else phase.values())))
                outer = {a: partial(own.taps, own.rows(starts["v"], block)) for a in used if (own := axes.get(a))}
                with code.repeat(block.begin, block.end, lambda: code.lanes) as node:
                    vector = _Vector(self, node, block, index, outer, starts, uniform)
                    self._compute(vector) if phase is None else self._carry(vector, phase)

    def _carry(self, vector: "_Vector", phase: Phase) -> None:
        emitter = Emitter(self.code, list(phase.values()), vector.leaf, self.arrays, self.finite)
        for name, value in zip(phase, [emitter.emit(value) for value in phase.values()]):
            self.code.store(value, self.scratch[name], vector.slot)

    def _compute(self, vector: "_Vector") -> None:
        """What all outputs share comes first, then a branch for each."""
        code, roots, count = self.code, self.stencil.roots, len(self.stencil.outputs)
        emitter = Emitter(code, roots, vector.leaf, self.arrays, self.finite)
        shared = shared_by(roots[:count])
        emitter.prepare([current for current in walk(roots[:1]) if current in shared])
        common = emitter.values
        for number, root in enumerate(roots[:count]):
            with code.ir.if_then((self.variant if count > 1 else code.int(0)).equals(number)):
                emitter.values = dict(common)
                value = emitter.emit(root)
                code.store(value, vector.starts["out"], vector.offset)
                self.poison.set(code.intrinsic("fmuladd", value, code.number(0), self.poison.get()))
                if number == count - 1 and len(roots) > count:
                    self.largest.set(code.larger(emitter.emit(roots[-1]), self.largest.get()))

    def _return(self) -> None:
        code = self.code
        both = code.ir.fadd(self.largest.get(), self.poison.get())
        result = code.lane(both, 0)
        for lane in range(1, code.lanes):
            other = code.lane(both, lane)
            result = code.ir.select(code.ir.fcmp_unordered("uno", result, result), result, code.larger(result, other))
        code.ir.ret(code.ir.fpext(result, F64))


class _Vector:
    """The symbols at one vector of nodes. Taps are fetched an axis at a time, as the expressions first need them."""

    def __init__(
        self, nest: _Nest, node: Int, block: Block, index: list[Int], outer: Mapping[int, Callable[[Int], Taps]],
        starts: dict[str, Int], uniform: dict[str, Value],
    ) -> None:  # fmt: skip
        self.nest, self.code, self.stencil = nest, nest.code, nest.stencil
        self.length, self.index, self.outer, self.starts, self.uniform = block.length, index, outer, starts, uniform
        self.slot = (node - block.begin) * nest.code.itemsize
        self.number = node // nest.code.lanes
        self.node = node.at_most(block.length - nest.code.lanes)
        self.offset = self.node * nest.code.itemsize
        self.here = starts["v"] + self.offset
        self.centre = nest.code.load(self.here) if nest.stencil.halo else None
        self._taps: dict[int, Taps] = {}

    def leaf(self, name: str) -> Value:
        if name == "v":
            return self.centre
        if name in self.uniform:
            return self.uniform[name]
        if name in self.nest.scratch:
            return self.code.load(self.nest.scratch[name], self.slot)
        if name in self.starts:
            return self.code.load(self.starts[name], self.offset)
        if match := TAP.fullmatch(name):
            axis = int(match[1])
            if axis not in self._taps:
                self._taps[axis] = self._fetch(axis)
            return self._taps[axis][int(match[2])]
        return self._coordinate(name[0], int(name[1:]))

    def _fetch(self, axis: int) -> Taps:
        code, geometry, halo = self.code, self.nest.geometry, self.stencil.halo
        if axis in self.outer:
            return self.outer[axis](self.offset)
        if self.stencil.is_long:
            is_inside = code.ir.and_(self.node >= halo, self.node + (code.lanes + halo) <= self.length)
            return long_row_taps(
                code, geometry, self.nest.place, self.here, self.nest.origin[-1] + self.node, is_inside
            )
        return row_taps(code, geometry, axis, self.here, self.centre, partial(self._any_lane_near, axis), self.leaf)

    def _any_lane_near(self, axis: int, sides: tuple[int, ...]) -> Value:
        code, row, halo = self.code, self.stencil.row, self.stencil.halo
        count, stride = self.stencil.grid.shape[axis], self.nest.geometry.stride(axis)
        if count * stride == row and len(sides) == 1:  # the row's first axis has its edges at the row's ends
            return self.node < halo * stride if sides[0] < 0 else self.node > row - halo * stride - code.lanes
        edge = {k if side < 0 else count - 1 - k for side in sides for k in range(halo)}
        firsts = [min(first, row - code.lanes) for first in range(0, row, code.lanes)]
        flags = [int(any((first + k) // stride % count in edge for k in range(code.lanes))) for first in firsts]
        # Where most vectors are near an edge, mending them all is cheaper than branching.
        return (code.int(1) if sum(flags) > 0.7 * len(flags) else code.word(code.constants(flags), self.number)) > 0

    def _coordinate(self, letter: str, axis: int) -> Value:
        """x or i along an axis that is too long for a table."""
        code, grid = self.code, self.stencil.grid
        wide = ir.VectorType(F64, code.lanes)
        in_row = axis >= self.stencil.row_axis
        assert not in_row or self.stencil.row_axis == grid.ndim - 1, "a row of several axes always fits in a table"
        first = self.nest.origin[-1] + self.node if in_row else self.index[axis]
        lanes = ir.Constant(wide, [float(k * in_row) for k in range(code.lanes)])
        value = code.ir.fadd(code.splat(code.ir.sitofp(first.value, F64)), lanes)
        if letter == "x":
            value = code.ir.fmul(value, ir.Constant(wide, [grid.spacing[axis]] * code.lanes))
            value = code.ir.fadd(value, ir.Constant(wide, [grid.lower[axis]] * code.lanes))
        return code.ir.fptrunc(value, code.vector)
