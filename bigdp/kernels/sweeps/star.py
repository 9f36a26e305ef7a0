"""A kernel that lowers each node to a function of its nearest neighbours. Nodes at or below zero are fixed."""

import math
import re

from llvmlite import ir

from bigdp.chunking import Chunking, first_row_axis
from bigdp.kernels.emit import Emitter
from bigdp.kernels.sweeps.nest import Nest
from bigdp.kernels.sweeps.program import Program
from bigdp.kernels.taps import Geometry, Place, distance
from bigdp.kernels.vector import Int, Value
from bigdp.model.grid import Grid
from bigdp.symbolic.expr import Expr, symbol

CENTRE = symbol("v")
WALL = -math.inf  # what lies past the end of an axis that does not wrap
_SHORT_AXIS = 128


def neighbour(axis: int, side: int) -> Expr:
    return symbol(f"v{axis}{side:+d}")


def star_program(estimate: Expr, grid: Grid, chunking: Chunking) -> Program:
    """After the estimate come the node numbers along the axes of the row, which show where those axes end."""
    in_row = range(first_row_axis(grid.shape), grid.ndim)
    numbers = [symbol(f"i{axis}") for axis in in_row if len(in_row) > 1]
    return Program([estimate, *numbers], grid, chunking, chunking.dtype)


class StarNest(Nest):
    """Returns the largest fall. The frame's own word is the address of a row full of WALL.

    A row sees the new values of the rows before it. Within a short row, all nodes see the old ones, so that vectors
    need not wait for each other. Along a long row that would take a sweep for every node, so there each vector sees
    the one before it, and is repeated while it falls by more than `settled`.
    """

    def __init__(self, program: Program, settled: float) -> None:
        super().__init__(program)
        self._settled, self._wall = settled, self.code.word(self.frame, 3)
        self._geometry = Geometry(self.chunking, program.grid.wraps, 1)
        self._is_long = program.row_axis == program.grid.ndim - 1 and program.grid.shape[-1] > _SHORT_AXIS
        self._steps: dict[tuple[int, int], tuple[Int, Value]] = {}  # bytes to each neighbour, and if it is a wall
        self._beside: dict[tuple[int, int], Int] = {}  # the rows next to this one, and the nodes past its ends

    def enter_axis(self, axis: int) -> None:
        for side in (-1, 1):
            self._steps[axis, side] = self._step(axis, self.index[axis], side)

    def _step(self, axis: int, index: Int, side: int) -> tuple[Int, Value]:
        count, wraps = self.chunking.shape[axis], self.program.grid.wraps[axis]
        end = (index + (count + side)) % count if wraps else (index + side).at_least(0).at_most(count - 1)
        place = Place(self.chunk, self.addresses)
        return distance(self.code, self._geometry, place, axis, index, end), end.equals(index)

    def build(self) -> None:
        code, last = self.code, self.program.grid.ndim - 1
        with self.rows():
            self._target = self.new + self.first * code.itemsize
            self._source = self._target if self._is_long else self.old + self.first * code.itemsize
            for key, (step, is_wall) in self._steps.items():
                self._beside[key] = self.choose(is_wall, self._wall, self._target + step)
            for side, end in ((-1, code.int(0)), (1, self.length - 1)) if self.program.row_axis == last else ():
                step, is_wall = self._step(last, self.origin[last] + end, side)
                self._beside[last, side] = self.choose(is_wall, self._wall, self._target + end * code.itemsize + step)
            with self.vectors():
                self._offset = self.node * code.itemsize
                before = code.load(self._source, self._offset)
                with code.ir.if_then(self.any_lane(code.ir.fcmp_ordered(">", before, code.number(0)))):
                    self._settle() if self._is_long else self._lower()
                    fall = code.ir.fsub(before, code.load(self._target, self._offset))
                    self.largest.set(code.larger(fall, self.largest.get()))

    def _settle(self) -> None:
        code = self.code
        stride = code.int(1)
        with code.repeat(0, code.lanes + 1, lambda: stride):
            is_moving = self.any_lane(code.ir.fcmp_ordered(">", self._lower(), code.number(self._settled)))
            stride = self.choose(is_moving, code.int(1), code.int(code.lanes + 1))

    def _lower(self) -> Value:
        """Update the current vector. Returns how far it fell: NaN where it stays infinite."""
        code, roots = self.code, self.program.roots
        self._centre = code.load(self._source, self._offset)
        self._emitter = Emitter(code, roots, self.leaf, self.arrays, set())
        value = code.smaller(self._emitter.emit(roots[0]), self._centre)
        value = code.ir.select(code.ir.fcmp_ordered(">", self._centre, code.number(0)), value, self._centre)
        code.store(value, self._target, self._offset)
        return code.ir.fsub(self._centre, value)

    def leaf(self, name: str) -> Value:
        if name == CENTRE.value:
            return self._centre
        match = re.fullmatch(r"v(\d+)([+-]1)", name)
        if match is None:
            return super().leaf(name)
        axis, side = int(match[1]), int(match[2])
        if axis < self.program.row_axis:
            return self.code.load(self._beside[axis, side], self._offset)
        return self._along_row(axis, side)

    def _along_row(self, axis: int, side: int) -> Value:
        """Loads may run past the chunk, into the pool's margin or another slot; those lanes are replaced."""
        code, program = self.code, self.program
        step, count = self._geometry.stride(axis) * code.itemsize, self.chunking.shape[axis]
        if (axis, side) in self._beside:
            index, end = self.counting_from(self.node), code.float_of(self.length - 1)
            outside = code.splat(code.load_one(self._beside[axis, side]))
        else:
            index, end = self._emitter.emit(program.roots[1 + axis - program.row_axis]), code.number(count - 1)
            wrapped = self._offset - side * (count - 1) * step
            outside = code.load(self._source, wrapped) if program.grid.wraps[axis] else code.number(WALL)
        is_end = code.ir.fcmp_ordered("==", index, end if side > 0 else ir.Constant(code.vector, None))
        return code.ir.select(is_end, outside, code.load(self._source, self._offset + side * step))
