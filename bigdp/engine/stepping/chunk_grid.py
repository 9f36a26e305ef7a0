"""The chunks as a coarse grid of their own: who neighbours whom, tiles, and the order of a sweep."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bigdp.chunking import Chunking

Tile = tuple[range, ...]  # a box of chunks, on the lattice's axes


@dataclass(frozen=True)
class ChunkGrid:
    """Only the cut axes of the grid appear. `reach` is the stencil's halo in chunks."""

    shape: tuple[int, ...]
    reach: tuple[int, ...]
    wraps: tuple[bool, ...]

    @staticmethod
    def of(chunking: Chunking, wraps: tuple[bool, ...], halo: int) -> "ChunkGrid":
        axes = [axis for axis, count in enumerate(chunking.counts) if count > 1] or [0]

        def reach(axis: int) -> int:
            width = chunking.chunk[axis]
            short = -chunking.shape[axis] % width if wraps[axis] else 0  # wrapping crosses the short last chunk
            return min(-(-(halo + short) // width), chunking.counts[axis] - 1)

        return ChunkGrid(
            tuple(chunking.counts[a] for a in axes), tuple(map(reach, axes)), tuple(wraps[a] for a in axes)
        )

    @cached_property
    def major(self) -> int:
        """The axis to slide along: the one whose window is the smallest share of the grid."""
        return max(range(len(self.shape)), key=lambda a: self.shape[a] / max(1, self.reach[a]) / (1 + self.wraps[a]))

    @property
    def whole(self) -> Tile:
        return tuple(map(range, self.shape))

    def spread(self, values: np.ndarray, combine: Callable[..., Any]) -> np.ndarray:
        """Each chunk's value combined with those of its stencil neighbours."""
        result = values.copy()
        for axis, (reach, wraps) in enumerate(zip(self.reach, self.wraps)):
            source, target = np.moveaxis(values, axis, 0), np.moveaxis(result, axis, 0)
            for k in range(1, reach + 1):
                pairs = [(slice(k, None), slice(None, -k))] + [(slice(None, k), slice(-k, None))] * wraps
                for a, b in pairs:
                    combine(target[a], source[b], out=target[a])
                    combine(target[b], source[a], out=target[b])
        return result

    def mask(self, tile: Tile) -> np.ndarray:
        mask = np.zeros(self.shape, bool)
        mask[tuple(slice(part.start, part.stop) for part in tile)] = True
        return mask

    def cuts(self, axis: int, pieces: int) -> list[range]:
        edges = [self.shape[axis] * k // pieces for k in range(pieces + 1)]
        return list(map(range, edges, edges[1:]))

    def tiles(self, splits: tuple[int, ...]) -> Iterator[Tile]:
        return itertools.product(*(self.cuts(axis, pieces) for axis, pieces in enumerate(splits)))

    def _stages_away(self, axis: int, part: range) -> np.ndarray:
        """For each index on an axis, how many stages before the last the tile needs it."""
        count, index = self.shape[axis], np.arange(self.shape[axis])
        gap = np.maximum(np.maximum(part.start - index, index - part[-1]), 0)
        if self.wraps[axis]:
            gap = np.minimum(gap, np.minimum((part.start - index) % count, (index - part[-1]) % count))
        return -(-gap // max(1, self.reach[axis]))

    def heaviest_tile(self, splits: tuple[int, ...], stages: int) -> Tile:
        """The tile that needs the most chunks."""

        def weight(axis: int, part: range) -> int:
            return int(np.maximum(stages + 1 - self._stages_away(axis, part), 0).sum())

        def candidates(parts: list[range]) -> list[range]:
            return parts[max(0, len(parts) // 2 - 8) : len(parts) // 2 + 8] + parts[-1:]

        return tuple(max(candidates(self.cuts(a, n)), key=lambda part: weight(a, part)) for a, n in enumerate(splits))

    def coverage(self, splits: tuple[int, ...], stages: int) -> np.ndarray:
        """Entry s: the chunks needed s stages before the last, summed over all tiles, as a multiple of the grid."""
        rings = np.ones(1)
        for axis, pieces in enumerate(splits):
            parts = self.cuts(axis, pieces)
            sample = parts[:: -(-pieces // 64)]
            away = np.concatenate([self._stages_away(axis, part) for part in sample])
            counts = np.bincount(away, minlength=stages + 1)[: stages + 1]
            rings = np.convolve(rings, counts / counts[0])[: stages + 1]
        return np.cumsum(rings)

    def order(self, needed: np.ndarray, diagonal: bool) -> np.ndarray:
        """The numbers of the needed chunks in an order that keeps neighbours close, so that the window is small.

        Planes across the major axis suit the cache. Diagonal planes are smaller still: 3/4 the size with three axes.
        """
        chunks = np.flatnonzero(needed)
        positions = np.unravel_index(chunks, self.shape)
        ranks = [self._ranks(axis, position, diagonal) for axis, position in enumerate(positions)]
        keys = [ranks[self.major], *(rank for axis, rank in enumerate(ranks) if axis != self.major)]
        if diagonal:
            unit = math.lcm(*(max(1, reach) for reach in self.reach))
            keys.insert(0, np.dot([unit // max(1, reach) for reach in self.reach], ranks))
        return chunks[np.lexsort(keys[::-1])]

    def _ranks(self, axis: int, position: np.ndarray, diagonal: bool) -> np.ndarray:
        """A ring has no end to start from. It is entered at a gap if there is one, and else swept both ways at once."""
        count = self.shape[axis]
        if not self.wraps[axis]:
            return position
        gaps = np.flatnonzero(np.bincount(position, minlength=count) == 0)
        if len(gaps):
            return (position - gaps[0]) % count
        return np.minimum(position, count - 1 - position) if diagonal or axis == self.major else position
