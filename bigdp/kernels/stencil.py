"""A star-stencil update of a grid, given as expressions, and its compiled form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigdp.chunking import MAX_ROW, Chunking, first_row_axis
from bigdp.kernels.lowering import lower
from bigdp.kernels.phases import Phase, split
from bigdp.kernels.tables import HoistedTable, hoist, table_for
from bigdp.kernels.taps import edge_tables
from bigdp.model.grid import Grid
from bigdp.symbolic.expr import Expr, symbol, walk
from bigdp.symbolic.samples import Samples

CENTRE = symbol("v")
SEGMENT = 2048  # nodes of a long row that are taken at a time
_VECTOR_BYTES = 32


def tap(axis: int, offset: int) -> Expr:
    """The input `offset` nodes along an axis."""
    return symbol(f"v{axis}{offset:+d}") if offset else CENTRE


@dataclass(frozen=True)
class Stencil:
    """New values in terms of `tap`s, t, x0.., i0.., and the symbols named in `inputs` and `scalars`.

    `inputs` are other grids, read at the node alone. A call chooses one of `outputs`; the last may come with a
    `change`, whose largest value the call returns. With a halo of 0 there are no taps.
    """

    grid: Grid
    chunking: Chunking
    halo: int
    outputs: tuple[Expr, ...]
    inputs: tuple[str, ...] = ()
    scalars: tuple[str, ...] = ()
    change: Expr | None = None

    @cached_property
    def row_axis(self) -> int:
        return first_row_axis(self.grid.shape)

    @cached_property
    def row(self) -> int:
        """Nodes in a row, within one chunk."""
        return math.prod(self.chunking.chunk[self.row_axis :])

    @cached_property
    def is_long(self) -> bool:
        """Whether the row is a single axis that is cut, or too long to take at once."""
        return self.chunking.counts[-1] > 1 or self.row > MAX_ROW

    @cached_property
    def lanes(self) -> int:
        """The last vector of a row overlaps the one before it, so no row may be shorter than a vector."""
        shortest = (self.grid.shape[-1] % self.row or self.row) if self.is_long else self.row
        return min(_VECTOR_BYTES // np.dtype(self.chunking.dtype).itemsize, 1 << shortest.bit_length() - 1)

    @cached_property
    def segments(self) -> int:
        return -(-self.row // SEGMENT) if self.is_long else 1

    @cached_property
    def _hoisted(self) -> tuple[tuple[Expr, ...], dict[str, HoistedTable]]:
        roots, tables = hoist([*self.outputs, *([] if self.change is None else [self.change])], self.grid)
        for axis in range(self.row_axis, self.grid.ndim) if self.halo and not self.is_long else ():
            masks = edge_tables(axis, self.grid.shape[axis], self.halo)
            tables |= {name: table_for(mask, self.grid) for name, mask in masks.items()}
        return lower(roots, self.chunking.dtype), tables

    @cached_property
    def _split(self) -> tuple[list[Phase], tuple[Expr, ...]]:
        return split(self._hoisted[0], len(self.outputs))

    @property
    def phases(self) -> list[Phase]:
        return self._split[0]

    @property
    def roots(self) -> tuple[Expr, ...]:
        """The outputs, then any change, as the kernel computes them after its phases."""
        return self._split[1]

    @property
    def operations(self) -> list[Expr]:
        """Every node of the phases and the roots."""
        return walk([*(value for phase in self.phases for value in phase.values()), *self.roots])

    @property
    def tables(self) -> dict[str, HoistedTable]:
        return self._hoisted[1]

    @cached_property
    def arrays(self) -> Sequence[Samples]:
        """Those that the kernel gathers from."""
        return list(dict.fromkeys(current.value for current in self.operations if current.op == "take"))

    def table_bytes(self, timed: bool) -> int:
        entries = sum(table.size for table in self.tables.values() if table.timed == timed)
        entries += 0 if timed else sum(samples.values.size for samples in self.arrays)
        return entries * np.dtype(self.chunking.dtype).itemsize
