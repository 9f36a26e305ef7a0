"""A star-stencil update of a grid, given as expressions."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache

import numpy as np

from bigdp.chunking import Chunking
from bigdp.expr.graph import Expr
from bigdp.kernels.constants import lift_constants
from bigdp.kernels.lowering import arrays_in, lower
from bigdp.kernels.rows import Rows
from bigdp.kernels.stencils.loop_spec import LoopSpec
from bigdp.kernels.stencils.phases import split
from bigdp.kernels.symbols import AWAY_FROM_ZERO, taps_in
from bigdp.kernels.tables import HoistedTable, hoist, table_for, widened
from bigdp.kernels.taps import edge_tables
from bigdp.model.grid import Grid

Halo = tuple[int, ...]  # nodes along each axis of the grid


@dataclass(frozen=True)
class Stencil:
    """New values in terms of the grids named in `inputs`, their `tap`s, t, x0.., i0.. and the `scalars`.

    A call chooses one of `outputs`; the last may come with a `change`, whose largest value the call returns.
    `ghosts` has a rule for each axis, in `EDGE`, `INNER` and `BEYOND`; by default ghosts lead away from zero.
    """

    grid: Grid
    chunking: Chunking
    outputs: tuple[Expr, ...]
    inputs: tuple[str, ...] = ()
    scalars: tuple[str, ...] = ()
    change: Expr | None = None
    ghosts: tuple[Expr, ...] = ()
    checked: bool = True  # whether a new value that is not finite is a failure

    def __getstate__(self) -> dict[str, object]:
        """Without what was derived, which is far larger as a pickle."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def reads(self, output: int = 0) -> dict[str, Halo]:
        """The inputs that an output uses, in the order that its calls take them, and the halo of each."""
        roots = [self.outputs[output]]
        if self.change is not None and output == len(self.outputs) - 1:
            roots.append(self.change)
        taps = taps_in(roots)
        used = {tap.source for tap in taps}.union(*(root.symbols for root in roots))

        def width(name: str, axis: int) -> int:
            return max((abs(tap.offset) for tap in taps if (tap.source, tap.axis) == (name, axis)), default=0)

        axes = range(self.grid.ndim)
        return {name: tuple(width(name, axis) for axis in axes) for name in self.inputs if name in used}

    @cached_property
    def _prepared(self) -> tuple[LoopSpec, dict[str, HoistedTable], dict[str, float]]:
        return _prepare_once(self, Rows.widest(self.chunking))

    def _prepare(self, rows: Rows) -> tuple[LoopSpec, dict[str, HoistedTable], dict[str, float]]:
        count = len(self.outputs)
        roots = self.outputs if self.change is None else (*self.outputs, self.change)
        roots, tables = hoist(roots, self.grid, self.chunking.arithmetic)
        if (wider := widened(tables, self.grid, rows.lengthened.axis)) is not None:
            rows, tables = rows.lengthened, wider
        tables |= self._edge_tables(roots, rows)
        roots, constants = lift_constants(roots)
        phases, roots = split(lower(roots, self.chunking.arithmetic), count)
        spec = LoopSpec(
            grid=self.grid,
            rows=rows,
            ghosts=lower(self.ghosts or (AWAY_FROM_ZERO,) * self.grid.ndim, self.chunking.arithmetic),
            inputs=self.inputs,
            numbers=(*self.scalars, *constants),
            tables=tuple((name, table.axes) for name, table in tables.items()),
            phases=tuple(tuple(phase.items()) for phase in phases),
            outputs=roots[:count],
            change=None if self.change is None else roots[count],
            checked=self.checked,
        )
        return spec, tables, constants

    def _edge_tables(self, roots: Sequence[Expr], rows: Rows) -> dict[str, HoistedTable]:
        """Inside a row, lanes differ in how near they are to an edge."""
        masks: dict[str, Expr] = {}
        for tap in sorted(taps_in(roots)):
            if tap.axis >= rows.axis and not rows.is_long:
                masks |= edge_tables(tap.axis, self.grid.shape[tap.axis], abs(tap.offset))
        return {name: table_for(mask, self.grid, rows.axis) for name, mask in masks.items()}

    @property
    def spec(self) -> LoopSpec:
        return self._prepared[0]

    @property
    def tables(self) -> dict[str, HoistedTable]:
        return self._prepared[1]

    @property
    def constants(self) -> dict[str, float]:
        return self._prepared[2]

    def table_bytes(self, timed: bool) -> int:
        entries = sum(table.size for table in self.tables.values() if table.timed == timed)
        itemsize = np.dtype(self.chunking.arithmetic).itemsize
        if timed:
            return entries * itemsize
        entries += sum(samples.values.size for samples in self.spec.arrays)
        # A search's tables are made after the process was measured, so their float64 originals count too.
        searched = arrays_in(current for current in self.spec.operations if current.op == "search")
        return entries * itemsize + sum(samples.values.nbytes for samples in searched)


# A plan and its solve, or a solve and the next, make equal stencils.
_prepare_once = lru_cache(maxsize=128)(Stencil._prepare)
