"""The symbols by which a stencil names a node's neighbours (its taps) and its ghost cells."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from bigdp.expr.graph import Expr, make, select, symbol

VALUE = "v"  # the usual name of the grid that a stencil advances
CENTRE = symbol(VALUE)

# A ghost rule is an expression in these: the values at the edge and one node in, and the distance past the edge.
EDGE, INNER, BEYOND = symbol("edge"), symbol("inner"), symbol("beyond")
AWAY_FROM_ZERO = EDGE + BEYOND * select(make("eq", EDGE, 0), 0, make("copysign", EDGE - INNER, EDGE))

RARELY = "rarely"  # the operation that marks a condition for which a kernel branches, and changes no value

_TAP = re.compile(r"(\w+)@(\d+)([+-]\d+)")


class Tap(NamedTuple):
    """The value of an input grid, `offset` nodes along an axis."""

    source: str
    axis: int
    offset: int


def tap(axis: int, offset: int, source: str = VALUE) -> Expr:
    return symbol(f"{source}@{axis}{offset:+d}" if offset else source)


@lru_cache(maxsize=4096)
def tap_named(name: str) -> Tap | None:
    """The tap that a symbol stands for, if it is one."""
    match = _TAP.fullmatch(name)
    return Tap(match[1], int(match[2]), int(match[3])) if match else None


def taps_in(expressions: Iterable[Expr]) -> set[Tap]:
    return {found for each in expressions for name in each.symbols if (found := tap_named(name))}
