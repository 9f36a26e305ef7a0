"""The order of updates that take turns, each at its own rate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import groupby
from typing import Any, TypeVar

from bigdp.expr.graph import axes_of

Update = TypeVar("Update", bound=Any)  # with its `axes`, and `movers` that have `rates`


@dataclass(frozen=True)
class Turn:
    """One update of a group, between two shares of the step."""

    group: int
    start: Fraction
    end: Fraction
    is_reversed: bool = False  # whether a group that has an order of its own goes through it backwards

    @property
    def middle(self) -> Fraction:
        return (self.start + self.end) / 2

    @property
    def length(self) -> Fraction:
        return self.end - self.start


def depends_on(one: Update, other: Update) -> bool:
    """Whether an update's rates depend on an axis that the other moves."""
    return any(axis in other.axes for mover in one.movers for rate in mover.rates for axis in axes_of(rate))


def choosers_last(updates: Sequence[Update], chooses: Callable[[Update], bool]) -> list[Update]:
    """The updates in the same order, but that one in which a player chooses follows those that depend on its axes.

    Between two of them, the player could show each a different state at every step. A car would then move along x
    with one heading and along y with another, faster than it can.
    """

    def steers(one: Update, other: Update) -> bool:
        return chooses(one) and depends_on(other, one)

    ordered: list[Update] = []
    while waiting := [one for one in updates if one not in ordered]:
        free = (one for one in waiting if not any(steers(one, other) and not steers(other, one) for other in waiting))
        ordered.append(next(free, waiting[0]))
    return ordered


def turns(counts: Sequence[int]) -> list[Turn]:
    """A step's updates, in the order of their midpoints. Groups that tie go in order and in reverse by turns."""
    unordered = [
        Turn(group, Fraction(k, count), Fraction(k + 1, count), k % 2 == 1)
        for group, count in enumerate(counts)
        for k in range(count)
    ]
    ordered: list[Turn] = []
    is_reversed = False
    for _, members in groupby(sorted(unordered, key=lambda turn: turn.middle), key=lambda turn: turn.middle):
        tied = list(members)
        ordered += reversed(tied) if is_reversed else tied
        is_reversed ^= len(tied) > 1
    return ordered


def mirrored(order: Sequence[Turn]) -> list[Turn]:
    """The same step backwards. A step and its mirror image together are symmetric, which makes them second order."""
    return [Turn(turn.group, 1 - turn.end, 1 - turn.start, not turn.is_reversed) for turn in reversed(order)]
