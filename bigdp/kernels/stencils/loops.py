"""The loop nest of a stencil kernel: over sheets of rows, the rows of a sheet, and the vectors of a row.

The kernel is `float64 update(frame, chunk, piece, pieces)`: it updates one of `pieces` equal parts of a chunk, and
returns the largest change, or NaN if any new value is not finite. `kernel.Call` describes the frame.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce

from llvmlite import ir

from bigdp.expr.graph import Expr, walk
from bigdp.kernels.emit import Emitter
from bigdp.kernels.native.vector import F64, I32, Int, Value, Variable
from bigdp.kernels.nest import ChunkNest
from bigdp.kernels.rows import SEGMENT
from bigdp.kernels.stencils.loop_spec import LoopSpec
from bigdp.kernels.stencils.phases import shared_by
from bigdp.kernels.symbols import BEYOND, EDGE, INNER, RARELY, tap_named, taps_in
from bigdp.kernels.taps import Block, Geometry, OuterAxis, Place, Taps, long_row_taps, row_taps

OUTPUT_PLACE = 1  # in the frame; the grids that are read follow it
_OUTPUT = "(output)"  # its name among the grids, which no input can have
_PHASED_BLOCK = 320  # nodes of a row that go through the phases together, so that what they carry stays in the cache
_MOSTLY = 0.7  # where this share of a row's vectors is near an edge, mending them all is cheaper than branching
_HALF_TO_SINGLE_RANGE = 2.0**128 / 65519  # times this, a value overflows float32 if it would overflow float16

Line = tuple[str, int]  # an input, and an axis along which it has taps


def assembly(spec: LoopSpec) -> str:
    """The kernel in LLVM's text form."""
    nest = _Nest(spec)
    nest.build()
    return str(nest.code.module)


@dataclass(frozen=True)
class _Row:
    """One row of a chunk: its place in the grid, where each grid and table begins, and what is the same all along."""

    index: list[Int]  # on each axis outside the row
    starts: dict[str, Int]
    uniform: dict[str, Value]


class _Nest(ChunkNest):
    def __init__(self, spec: LoopSpec) -> None:
        super().__init__(spec.rows, spec.rows.chunking.dtype, spec.rows.lanes)
        self.spec = spec
        code = self.code
        self.load_arguments(code.word(self.frame, 0), spec.arguments, spec.numbers)
        self.places = {name: Place(self.chunk, code.word(self.frame, self.words[name])) for name in spec.inputs}
        self.places[_OUTPUT] = Place(self.chunk, code.word(self.frame, OUTPUT_PLACE))
        self.bases = {name: code.word(place.addresses, self.chunk) for name, place in self.places.items()}
        self.block = _PHASED_BLOCK if spec.phases else SEGMENT
        carried = ir.ArrayType(code.vector, self.block // code.lanes)
        self.scratch = {name: code.address(code.stack(carried)) for phase in spec.phases for name, _ in phase}
        self.poison = Variable(code, code.number(0))  # NaN once any new value is not finite
        self.rounding = [code.splat(code.ir.trunc(self.words[name].value, I32)) for name in ("added", "kept")]

    def geometry(self, line: Line) -> Geometry:
        return Geometry(self.chunking, self.spec.grid.wraps, self.spec.halos[line])

    def ghost(self, axis: int, edge: Value, inner: Value, beyond: Value) -> Value:
        leaves = {EDGE.value: edge, INNER.value: inner, BEYOND.value: beyond}
        rule = self.spec.ghosts[axis]
        return Emitter(self.code, [rule], leaves.__getitem__, {}, set(leaves)).emit(rule)

    def build(self) -> None:
        code, rows = self.code, self.rows
        piece, pieces = code.arguments[2:]
        outer, unit = range(rows.axis), self.words["unit"]
        units = math.prod(self.extent[: rows.axis], start=code.int(rows.segments)) // unit
        stop, count = units * (piece + 1) // pieces * unit, code.int(1)
        with code.repeat(units * piece // pieces * unit, stop, lambda: count) as first:
            row = first // rows.segments
            widths = self.chunking.chunk
            local = [row // math.prod(widths[a + 1 : rows.axis]) % widths[a] for a in outer]
            index = [start + k for start, k in zip(self.origin, local)]
            lines = self._outer_lines(outer[:-1], index)
            if outer and rows.segments == 1:
                count = (widths[outer[-1]] - local[-1]).at_most(stop - first)
            with code.repeat(0, count) as step:
                if outer:
                    index[-1] = index[-1] + step
                lines |= self._outer_lines(outer[-1:], index)
                self._update_row(self._row(row + step, index), first % rows.segments, lines)
        code.return_largest(code.ir.fadd(self.largest.get(), self.poison.get()))

    def _outer_lines(self, axes: range, index: list[Int]) -> dict[Line, OuterAxis]:
        return {
            (source, axis): OuterAxis(
                self.code, self.geometry((source, axis)), self.places[source], axis, index[axis],
                partial(self.ghost, axis),
            )
            for source, axis in self.spec.halos
            if axis in axes
        }  # fmt: skip

    def _row(self, number: Int, index: list[Int]) -> _Row:
        code, rows = self.code, self.rows
        starts = {name: base + number * (rows.length * code.node_bytes) for name, base in self.bases.items()}
        uniform = dict(self.numbers)
        for name, axes in self.spec.tables:
            start = self.table_row(name, axes, index)
            if rows.runs_through(axes):
                starts[name] = start
            else:
                uniform[name] = code.splat(code.load_one(start))
        return _Row(index, starts, uniform)

    def _update_row(self, row: _Row, segment: Int, lines: Mapping[Line, OuterAxis]) -> None:
        code, rows = self.code, self.rows
        if rows.is_long:
            length = self.extent[-1]
            begin, end = segment * SEGMENT, ((segment + 1) * SEGMENT).at_most(length)
        else:
            length = code.int(rows.length)
            begin, end = code.int(0), length
        vectors = -(-min(self.block, rows.length) // code.lanes)
        with code.repeat(begin, end, lambda: self.block) as first:
            block = Block(first, (first + self.block).at_most(end), length, vectors)
            for phase in self.spec.phases:
                self._loop(row, block, lines, [value for _, value in phase], partial(self._carry, phase))
            self._loop(row, block, lines, self.spec.roots, self._finish)

    def _loop(
        self, row: _Row, block: Block, lines: Mapping[Line, OuterAxis], roots: Sequence[Expr],
        body: Callable[["_Vector", Emitter], None],
    ) -> None:  # fmt: skip
        """One phase's loop over a block, with the ghosts that it needs made beforehand."""
        used = sorted({(tap.source, tap.axis) for tap in taps_in(roots)}.intersection(lines))
        outer = {line: partial(lines[line].taps, lines[line].rows(row.starts[line[0]], block)) for line in used}
        with self.code.repeat(block.begin, block.end, lambda: self.code.lanes) as node:
            vector = _Vector(self, row, block, node, outer)
            emitter = Emitter(self.code, roots, vector.leaf, self.arrays, self.spec.finite)
            for _ in self._cases([part for part in walk(roots) if part.op == RARELY], emitter):
                with vector.branch():
                    body(vector, emitter)

    def _cases(self, rare: Sequence[Expr], emitter: Emitter) -> Iterator[None]:
        """Yields in a branch for vectors in which some rare condition holds, and in one that is spared their work."""
        if not rare:
            yield
            return
        code = self.code
        anywhere = reduce(code.ir.or_, map(emitter.emit, rare))
        common = emitter.values
        with code.ir.if_else(code.in_any_lane(anywhere)) as branches:
            for branch, known in zip(branches, ({}, dict.fromkeys(rare, ir.Constant(anywhere.type, None)))):
                with branch:
                    emitter.values = common | known
                    yield

    def _carry(self, phase: Sequence[tuple[str, Expr]], vector: "_Vector", emitter: Emitter) -> None:
        for name, value in [(name, emitter.emit(value)) for name, value in phase]:
            self.code.store(value, self.scratch[name], vector.slot)

    def _finish(self, vector: "_Vector", emitter: Emitter) -> None:
        """What all outputs share comes first, then a branch for each."""
        code, outputs = self.code, self.spec.outputs
        shared = shared_by(outputs)
        emitter.prepare([current for current in walk(outputs[:1]) if current in shared])
        common, chosen = emitter.values, self.words["output"] if len(outputs) > 1 else code.int(0)
        for number, root in enumerate(outputs):
            with code.ir.if_then(chosen.equals(number)), vector.branch():
                emitter.values = dict(common)
                self._store(emitter.emit(root), vector)
                if number == len(outputs) - 1 and self.spec.change is not None:
                    self.largest.set(code.larger(emitter.emit(self.spec.change), self.largest.get()))

    def _store(self, value: Value, vector: "_Vector") -> None:
        code = self.code
        if code.is_half:
            added, kept = self.rounding
            bits = code.ir.add(code.ir.bitcast(value, code.bits), added)
            value = code.ir.bitcast(code.ir.and_(bits, kept), code.vector)
        code.store_nodes(value, vector.row.starts[_OUTPUT], vector.offset)
        if self.spec.checked:
            value = code.ir.fmul(value, code.number(_HALF_TO_SINGLE_RANGE)) if code.is_half else value
            self.poison.set(code.intrinsic("fmuladd", value, code.number(0), self.poison.get()))


class _Vector:
    """The symbols at one vector of nodes. Taps are fetched an axis at a time, as the expressions first need them."""

    def __init__(
        self, nest: _Nest, row: _Row, block: Block, node: Int, outer: Mapping[Line, Callable[[Int], Taps]]
    ) -> None:
        self.nest, self.code, self.row = nest, nest.code, row
        self._length, self._outer = block.length, outer
        self.slot = (node - block.begin) * nest.code.itemsize
        self._number = node // nest.code.lanes
        self._node = node.at_most(block.length - nest.code.lanes)
        self.offset = self._node * nest.code.node_bytes
        self._taps: dict[Line, Taps] = {}

    @contextmanager
    def branch(self) -> Iterator[None]:
        """Taps that are fetched inside a branch do not exist outside it."""
        before = dict(self._taps)
        yield
        self._taps = before

    def leaf(self, name: str) -> Value:
        if name in self.row.uniform:
            return self.row.uniform[name]
        if name in self.nest.scratch:
            return self.code.load(self.nest.scratch[name], self.slot)
        if name in self.nest.bases:
            return self.code.load_nodes(self.row.starts[name], self.offset)
        if name in self.row.starts:
            return self.code.load(self.row.starts[name], self._node * self.code.itemsize)
        if tap := tap_named(name):
            line = tap.source, tap.axis
            if line not in self._taps:
                self._taps[line] = self._fetch(line)
            return self._taps[line][tap.offset]
        return self._coordinate(name[0], int(name[1:]))

    def _fetch(self, line: Line) -> Taps:
        if line in self._outer:
            return self._outer[line](self.offset)
        nest, (source, axis) = self.nest, line
        geometry, ghost, here = nest.geometry(line), partial(nest.ghost, axis), self.row.starts[source] + self.offset
        if not nest.rows.is_long:
            return row_taps(
                self.code, geometry, axis, here, partial(self._any_lane_near, geometry, axis), self.leaf, ghost
            )
        end = self._node + (self.code.lanes + geometry.halo)
        is_inside = self.code.ir.and_(self._node >= geometry.halo, end <= self._length)
        return long_row_taps(
            self.code, geometry, nest.places[source], here, nest.origin[-1] + self._node, is_inside, ghost
        )

    def _any_lane_near(self, geometry: Geometry, axis: int, sides: tuple[int, ...]) -> Value:
        code, row, halo = self.code, self.nest.rows.length, geometry.halo
        count, stride = geometry.chunking.shape[axis], geometry.stride(axis)
        if count * stride == row and len(sides) == 1:  # the row's first axis has its edges at the row's ends
            return self._node < halo * stride if sides[0] < 0 else self._node > row - halo * stride - code.lanes
        edge = {k if side < 0 else count - 1 - k for side in sides for k in range(halo)}
        firsts = [min(first, row - code.lanes) for first in range(0, row, code.lanes)]
        flags = [int(any((first + k) // stride % count in edge for k in range(code.lanes))) for first in firsts]
        if sum(flags) > _MOSTLY * len(flags):
            return code.int(1) > 0
        return code.word(code.constants(flags), self._number) > 0

    def _coordinate(self, letter: str, axis: int) -> Value:
        """x or i along an axis that is too long for a table."""
        code, grid, row_axis = self.code, self.nest.spec.grid, self.nest.rows.axis
        wide = ir.VectorType(F64, code.lanes)
        in_row = axis >= row_axis
        assert not in_row or row_axis == grid.ndim - 1, "a row of several axes always fits in a table"
        first = self.nest.origin[-1] + self._node if in_row else self.row.index[axis]
        lanes = ir.Constant(wide, [float(k * in_row) for k in range(code.lanes)])
        value = code.ir.fadd(code.splat(code.ir.sitofp(first.value, F64)), lanes)
        if letter == "x":
            value = code.ir.fmul(value, ir.Constant(wide, [grid.spacing[axis]] * code.lanes))
            value = code.ir.fadd(value, ir.Constant(wide, [grid.lower[axis]] * code.lanes))
        return code.ir.fptrunc(value, code.vector)
