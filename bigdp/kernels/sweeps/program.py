"""Expressions made ready for a sweep kernel: what depends on few axes, and on few of the actions, is tabulated."""

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np

from bigdp.chunking import MAX_ROW, Chunking, first_row_axis
from bigdp.kernels.constants import lift_constants
from bigdp.kernels.lowering import arrays_in, lower
from bigdp.kernels.tables import needing_tables, table_for
from bigdp.model.grid import Grid
from bigdp.symbolic.evaluate import evaluate, named
from bigdp.symbolic.expr import CONDITIONS, Expr, select, substitute, symbol, walk

_VECTOR_BYTES = 32
_TABLE_ENTRIES, _ALL_ENTRIES = 2**19, 2**21
# Up to here, compiling would be much of a solve, so constants are arguments. Beyond, they are a few percent faster as
# part of the code.
_QUICK_NODES = 2**19
_TEMPORARIES = 6  # float64 copies of a table while it is worked out
_NO_ACTIONS = np.empty((1, 0))


@dataclass(frozen=True, eq=False)
class Table:
    """An expression in C order over: its axes outside the row, the kinds of action, and the row if it varies there.

    Actions are of one kind if they agree in the entries that the expression uses. `kinds` has each action's kind.
    """

    expression: Expr
    outer: tuple[int, ...]
    inner: tuple[int, ...]
    kinds: np.ndarray
    examples: np.ndarray  # one action of each kind
    size: int

    def fill(self, grid: Grid, dtype: str) -> np.ndarray:
        lengths = [*(grid.shape[k] for k in self.outer), len(self.examples), *(grid.shape[k] for k in self.inner)]
        spans = list(np.ix_(*map(np.arange, lengths)))
        kind = spans.pop(len(self.outer))
        inputs = grid.node_inputs(dict(zip(self.outer + self.inner, spans))) | named("a", self.examples.T[:, kind])
        values = np.empty(lengths, dtype)
        with np.errstate(over="ignore"):
            values[...] = evaluate([self.expression], inputs)[0]
        return values


class Program:
    """`roots` are in x0.., i0.., a0.. and the kernel's own symbols. It computes in `dtype`, whatever the grid holds."""

    def __init__(
        self, roots: Sequence[Expr], grid: Grid, chunking: Chunking, dtype: str, actions: np.ndarray = _NO_ACTIONS
    ) -> None:
        self.grid, self.chunking, self.dtype, self.actions = grid, chunking, dtype, actions
        self.row_axis = first_row_axis(grid.shape)
        self.row = math.prod(chunking.chunk[self.row_axis :])
        # The last vector of a row overlaps the one before it, so no row may be shorter than a vector.
        shortest = (grid.shape[-1] % self.row or self.row) if chunking.counts[-1] > 1 else self.row
        self.lanes = min(_VECTOR_BYTES // np.dtype(dtype).itemsize, 1 << shortest.bit_length() - 1)
        self.tables: dict[str, Table] = {}
        self._kinds: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}
        roots = self._hoisted(roots)
        roots, self.constants = lift_constants(roots) if grid.size <= _QUICK_NODES else (roots, {})
        self.roots = lower(roots, dtype)
        self.arrays = arrays_in(walk(self.roots))

    @property
    def nbytes(self) -> int:
        """The memory that the tables take, at the peak."""
        sizes = [table.size for table in self.tables.values()]
        entries = sum(sizes) + sum(samples.values.size for samples in self.arrays)
        return entries * np.dtype(self.dtype).itemsize + 8 * _TEMPORARIES * max(sizes, default=0)

    def varies_along_row(self, expression: Expr) -> bool:
        last = f"i{self.grid.ndim - 1}"
        return any(self.tables[name].inner if name in self.tables else name == last for name in expression.symbols)

    def _hoisted(self, roots: Sequence[Expr]) -> tuple[Expr, ...]:
        grid, found = self.grid, self._choose_tables(roots, ())
        if needed := needing_tables(roots, found, grid, self.dtype):
            found = self._choose_tables(roots, needed)
        too_long = {symbol(f"x{k}"): symbol(f"i{k}") * grid.spacing[k] + grid.lower[k] for k in range(grid.ndim)}
        return substitute(roots, too_long | found)

    def _choose_tables(self, roots: Sequence[Expr], needed: Container[Expr]) -> dict[Expr, Expr]:
        """Fills `tables` anew, and gives what stands for each tabulated part."""
        found: dict[Expr, Expr] = {}
        self.tables.clear()

        def is_tabulated(current: Expr) -> bool:
            is_condition = current.op in CONDITIONS
            table = self._table(select(current, 1, 0) if is_condition else current, current in needed)
            if table is not None:
                name = f"table{len(self.tables)}"
                self.tables[name], found[current] = table, symbol(name) > 0 if is_condition else symbol(name)
            return table is not None

        walk(roots, is_tabulated)
        return found

    def _table(self, expression: Expr, is_needed: bool) -> Table | None:
        names = expression.symbols
        if not names or not all(name[0] in "xia" and name[1:].isdigit() for name in names):
            return None
        kinds, examples = self._kinds_by(tuple(sorted(int(name[1:]) for name in names if name[0] == "a")))
        layout = table_for(expression, self.grid)
        size, used = layout.size * len(examples), sum(table.size for table in self.tables.values())
        is_states_by_actions = len(layout.axes) == self.grid.ndim and len(examples) > 1
        is_needed |= expression.op == "symbol" and (size <= MAX_ROW or not layout.axes)
        if not is_needed and (is_states_by_actions or size > min(_TABLE_ENTRIES, _ALL_ENTRIES - used)):
            return None
        outer = tuple(axis for axis in layout.axes if axis < self.row_axis)
        return Table(expression, outer, layout.axes[len(outer) :], kinds, examples, size)

    def _kinds_by(self, entries: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        if entries not in self._kinds:
            keys = self.actions[:, entries] if entries else np.zeros((len(self.actions), 1))
            _, firsts, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            self._kinds[entries] = kinds.ravel(), self.actions[firsts]
        return self._kinds[entries]
