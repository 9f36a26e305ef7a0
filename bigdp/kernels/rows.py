"""How a kernel walks a chunk: in rows, and along a row in vectors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bigdp.chunking import MAX_ROW, Chunking, first_row_axis
from bigdp.machine import this_machine

SEGMENT = 2048  # nodes of a long row that are taken at a time
FEWEST_SHARED = 48  # rows or larger units in a grid, for threads to share
_USUAL_VECTOR_BYTES = 32
_SHORT_ROW, _LONGEST_JOINED = 128, 4096  # nodes


@dataclass(frozen=True)
class Rows:
    """The rows of a chunk. A row is the axes from `axis` on, so that short axes still fill a vector."""

    chunking: Chunking
    vector_bytes: int = field(default_factory=lambda: this_machine().vector_bytes or _USUAL_VECTOR_BYTES)
    joined: int = 0  # the axes that it has beyond those of `first_row_axis`

    @staticmethod
    def widest(chunking: Chunking) -> "Rows":
        """With vectors that fill the registers, which suits a stencil: its arithmetic is what limits it."""
        machine = this_machine()
        return Rows(chunking, machine.vector_bytes or max(_USUAL_VECTOR_BYTES, machine.register_bytes))

    @cached_property
    def axis(self) -> int:
        return first_row_axis(self.chunking.shape) - self.joined

    @cached_property
    def lengthened(self) -> "Rows":
        """With one more axis, if they are short. A short row spends much on its set-up and its last, partial vector."""
        shape, axis = self.chunking.shape, self.axis - 1
        is_short = axis > 0 and self.length < _SHORT_ROW and self.length * shape[axis] <= _LONGEST_JOINED
        if is_short and self.chunking.chunk[axis:] == shape[axis:] and math.prod(shape[:axis]) >= FEWEST_SHARED:
            return replace(self, joined=self.joined + 1)
        return self

    @cached_property
    def length(self) -> int:
        """Nodes in a row, within one chunk."""
        return math.prod(self.chunking.chunk[self.axis :])

    @cached_property
    def is_long(self) -> bool:
        """Whether the row is a single axis that is cut, or too long to take at once."""
        return self.chunking.counts[-1] > 1 or self.length > MAX_ROW

    @cached_property
    def segments(self) -> int:
        return -(-self.length // SEGMENT) if self.is_long else 1

    @cached_property
    def lanes(self) -> int:
        return self.lanes_for(self.chunking.arithmetic)

    def lanes_for(self, dtype: str) -> int:
        """The last vector of a row overlaps the one before it, so no row may be shorter than a vector."""
        shortest = (self.chunking.shape[-1] % self.length or self.length) if self.is_long else self.length
        return min(self.vector_bytes // np.dtype(dtype).itemsize, 1 << shortest.bit_length() - 1)

    def runs_through(self, axes: Sequence[int]) -> bool:
        """Whether something that depends on these axes varies along a row."""
        return any(axis >= self.axis for axis in axes)
