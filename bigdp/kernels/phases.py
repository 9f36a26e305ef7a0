"""Splitting a stencil's arithmetic into short loops, each of which takes a few axes.

A core overlaps the iterations of a short loop well. One loop over eight axes spills its registers and runs far slower.
"""

import re
from collections.abc import Sequence

from bigdp.symbolic.expr import CONDITIONS, Expr, substitute, symbol, walk

TAP = re.compile(r"v(\d+)([+-]\d)")
_PHASE_OPERATIONS = 24

Phase = dict[str, Expr]  # what a loop leaves for later ones, by the name of its symbol


def last_tap_axis(expression: Expr) -> int:
    """-1 if it uses no neighbour."""
    return max((int(match[1]) for name in expression.symbols if (match := TAP.fullmatch(name))), default=-1)


def split(roots: Sequence[Expr]) -> tuple[list[Phase], tuple[Expr, ...]]:
    """The phases before the last, and the roots as the last one computes them."""
    order = walk(roots)
    axis_of = {current: last_tap_axis(current) for current in order}
    phase_of_axis = _group_axes([axis_of[current] for current in order if current.args])
    phase_of = {current: phase_of_axis.get(axis, -1) for current, axis in axis_of.items()}
    carried: dict[Expr, Expr] = {}

    def carry(value: Expr) -> None:
        if value.op in CONDITIONS:  # only numbers are stored; the comparison is made again
            for arg in value.args:
                carry(arg)
        elif phase_of[value] >= 0 and value not in carried:
            carried[value] = symbol(f"carried{len(carried)}")

    for current in order:
        for arg in current.args:
            if phase_of[arg] < phase_of[current]:
                carry(arg)
    phases = []
    for phase in sorted({phase_of[value] for value in carried}):
        own = [value for value in carried if phase_of[value] == phase]
        earlier = {value: name for value, name in carried.items() if phase_of[value] < phase}
        phases.append({carried[value].value: new for value, new in zip(own, substitute(own, earlier))})
    return phases, substitute(roots, carried)


def _group_axes(operations: list[int]) -> dict[int, int]:
    """The phase of each axis, given the axis of every operation."""
    phases, phase, size = {}, 0, 0
    for axis in sorted(set(operations) - {-1}):
        if size >= _PHASE_OPERATIONS:
            phase, size = phase + 1, 0
        phases[axis], size = phase, size + operations.count(axis)
    return phases
