"""Hoisting: what depends on few axes is worked out beforehand, in float64, and the kernel only looks it up."""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from bigdp.chunking import MAX_ROW, first_row_axis
from bigdp.expr.evaluate import Evaluator
from bigdp.expr.graph import CONDITIONS, Expr, axes_of, make, rebuild, select, substitute, symbol, walk
from bigdp.kernels.precision import fragile_parts
from bigdp.kernels.search_tables import tabulate_searches
from bigdp.model.grid import Grid

END_TIME = symbol("end")  # of the step; `t` is the time of the stage
SPAN = symbol("span")  # of time, for which a stage advances the value
_FENCE = symbol("fence")  # a zero that no table takes in
_TIMES = frozenset({"t", END_TIME.value, SPAN.value})
_SMALL = 2**17  # entries that are worth a table for anything; a table for a costly function may be larger
_LARGE = 2**21
_TIMED = 2**15  # tables that depend on time are filled for every stage
_TIMED_SHARE = 64  # so they may have one entry for this many nodes
_SPLIT_SHARE = 256  # or for this many in a split update, which has several such tables and little else to do
_COPIED_SHARE = 16  # or for this many, counting entries that only repeat others
_TOTAL = 2**23
_BLOCK = 2**16
_CHEAP = {"symbol", "add", "sub", "mul", "div", "neg", "abs", "min", "max", "sqrt", "select", "floor", "ceil", "rint"}


@dataclass(frozen=True)
class HoistedTable:
    """An expression at every node of `axes`, in C order. With any axis of the kernel's row, it has all of them."""

    expression: Expr
    axes: tuple[int, ...]
    size: int

    @property
    def timed(self) -> bool:
        return not _TIMES.isdisjoint(self.expression.symbols)


_Table = TypeVar("_Table", bound=HoistedTable)
# Given a part, the entries in the tables so far, and whether precision needs this one: its table, if it is to have one.
Chooser = Callable[[Expr, int, bool], _Table | None]


def is_known(expression: Expr) -> bool:
    """Whether it depends on nothing but the time and the node."""
    return all(name in _TIMES or (name[0] in "xi" and name[1:].isdigit()) for name in expression.symbols)


def tabulated_apart(expression: Expr) -> Expr:
    """The same value, but `hoist` gives no table to what is worked out from it."""
    return expression + _FENCE


def table_for(expression: Expr, grid: Grid, row_axis: int | None = None) -> HoistedTable:
    row_axis, axes = first_row_axis(grid.shape) if row_axis is None else row_axis, axes_of(expression)
    if axes and axes[-1] >= row_axis:
        axes = (*(axis for axis in axes if axis < row_axis), *range(row_axis, grid.ndim))
    return HoistedTable(expression, axes, math.prod(grid.shape[axis] for axis in axes))


def widened(tables: Mapping[str, HoistedTable], grid: Grid, row_axis: int) -> dict[str, HoistedTable] | None:
    """The same tables for rows that begin at an earlier axis, or None if one would grow too large."""
    wider = {name: table_for(table.expression, grid, row_axis) for name, table in tables.items()}
    limits = {False: _SMALL, True: min(_SMALL, grid.size // _COPIED_SHARE)}
    fits = (wider[name].size <= max(table.size, limits[table.timed]) for name, table in tables.items())
    return wider if all(fits) else None


def hoist(roots: Sequence[Expr], grid: Grid, dtype: str) -> tuple[tuple[Expr, ...], dict[str, HoistedTable]]:
    """The roots in terms of new symbols, and the table for each. The choice does not depend on the chunks."""

    def fits_whole(search: Expr) -> bool:
        table = table_for(search, grid)
        return is_known(search) and not table.timed and table.size <= _LARGE

    # An update with a span is so cheap that filling its tables would be most of the work, even on a small grid.
    has_span = any(SPAN.value in root.symbols for root in roots)
    row = min(MAX_ROW, math.prod(grid.shape[first_row_axis(grid.shape) :]))

    def table_if_small(part: Expr, used: int, is_needed: bool) -> HoistedTable | None:
        if not is_known(part):
            return None
        table = table_for(part, grid)
        limit = _SMALL if part.op in _CHEAP else _LARGE
        if has_span and "t" in part.symbols:
            limit = min(_TIMED, max(grid.size // _SPLIT_SHARE, row))
        elif table.timed:
            limit = min(_TIMED, max(grid.size // _TIMED_SHARE, MAX_ROW))
        has_room = table.size <= MAX_ROW or table.size + used <= _TOTAL
        return table if is_needed or (table.size <= limit and has_room) else None

    hoisted, tables = tabulate(_fold_factors(tabulate_searches(roots, grid, fits_whole)), grid, dtype, table_if_small)
    return substitute(hoisted, {_FENCE: 0}), tables


def tabulate(
    roots: Sequence[Expr], grid: Grid, dtype: str, choose: Chooser[_Table]
) -> tuple[tuple[Expr, ...], dict[str, _Table]]:
    """Put a symbol in place of each largest part that `choose` gives a table. Returns the roots and the tables."""
    replacements, tables = _choose_tables(roots, choose, ())
    if needed := _needing_tables(roots, replacements, grid, dtype):
        replacements, tables = _choose_tables(roots, choose, needed)
    return substitute(roots, replacements), tables


def _needing_tables(roots: Sequence[Expr], tabulated: Container[Expr], grid: Grid, dtype: str) -> set[Expr]:
    """The parts that a kernel of this type cannot work out well enough from the `tabulated` ones."""
    if dtype == "float64":
        return set()
    known = [part for part in walk(roots, is_known) if part.symbols and is_known(part)]
    return fragile_parts(known, tabulated, grid, lambda part: table_for(part, grid).size)


def _choose_tables(
    roots: Sequence[Expr], choose: Chooser[_Table], needed: Container[Expr]
) -> tuple[dict[Expr, Expr], dict[str, _Table]]:
    """What stands for each part that has a table, and the tables."""
    tables: dict[str, _Table] = {}
    replacements: dict[Expr, Expr] = {}
    used = 0

    def is_tabulated(current: Expr) -> bool:
        nonlocal used
        is_condition = current.op in CONDITIONS
        number = select(current, 1, 0) if is_condition else current
        table = choose(number, used, current in needed) if current.symbols else None
        if table is None:
            return False
        name = f"table{len(tables)}"
        tables[name] = table
        replacements[current] = symbol(name) > 0 if is_condition else symbol(name)
        used += table.size
        return True

    walk(roots, is_tabulated)
    return replacements, tables


def _fold_factors(roots: Sequence[Expr]) -> tuple[Expr, ...]:
    """Move constant factors outwards until they join a known factor or a scalar, such as the time step:
    (v * 0.5) * sin(x) is v * (0.5 * sin(x))."""
    new: dict[Expr, Expr] = {}
    for current in walk(roots, is_known):
        new[current] = current if is_known(current) else _folded(rebuild(current, [new[arg] for arg in current.args]))
    return tuple(new[root] for root in roots)


def _folded(current: Expr) -> Expr:
    def is_scaled(part: Expr) -> bool:
        return part.op == "mul" and part.args[1].op == "const" and not is_known(part)

    if current.op == "abs" and is_scaled(current.args[0]):
        value, factor = current.args[0].args
        return abs(value) * abs(factor)
    if current.op == "sqrt" and is_scaled(current.args[0]) and current.args[0].args[1].value > 0:
        return make("sqrt", current.args[0].args[0]) * make("sqrt", current.args[0].args[1])
    if current.op in ("add", "mul") and all(map(is_scaled, current.args)):
        (a, first), (b, second) = (part.args for part in current.args)
        return a * b * (first * second) if current.op == "mul" else (a + b * (second / first)) * first
    if current.op == "mul":
        for part, other in (current.args, current.args[::-1]):
            if is_scaled(part) and (is_known(other) or other.op == "symbol"):
                return part.args[0] * (part.args[1] * other)
    return current


class TableFiller:
    """Works out one table, a block at a time."""

    def __init__(self, table: HoistedTable, grid: Grid, dtype: str) -> None:
        self._evaluate, self._dtype = Evaluator([table.expression]), dtype
        self._shape = tuple(grid.shape[axis] for axis in table.axes) or (1,)
        self._grid, self._axes = grid, table.axes
        self.times = _TIMES & table.expression.symbols
        self._step = max(1, _BLOCK * self._shape[0] // table.size)
        self._whole = self._inputs(0) if self._step >= self._shape[0] else None

    def _inputs(self, start: int) -> dict[str, np.ndarray]:
        spans = [np.arange(start, min(start + self._step, self._shape[0])), *map(np.arange, self._shape[1:])]
        return self._grid.node_inputs(dict(zip(self._axes, np.ix_(*spans))))

    def fill(self, times: Mapping[str, float]) -> np.ndarray:
        values = np.empty(self._shape, self._dtype)
        with np.errstate(over="ignore"):
            for start in range(0, self._shape[0], self._step):
                inputs = self._whole or self._inputs(start)
                values[start : start + self._step] = self._evaluate({**inputs, **times})[0]
        return values
