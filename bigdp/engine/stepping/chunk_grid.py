"""The chunks as a coarse grid of their own: who neighbours whom, tiles, and the order in which a window meets them."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigdp.chunking import Chunking
from bigdp.engine.stepping.workload import Stage, Workload

Tile = tuple[range, ...]  # a box of chunks
Reach = tuple[int, ...]  # a halo, in chunks along each axis of the chunk grid
_Reaches = list[list[tuple[int | str, Reach]]]  # for each stage of a step, the source and reach of each read
_CANDIDATE_TILES = 8  # each side of an axis's middle; tiles differ by at most one chunk, so more add nothing


@dataclass(frozen=True)
class ChunkGrid:
    """The grid of chunks, which has only the axes that are cut."""

    chunking: Chunking
    axes: tuple[int, ...]  # their numbers in the grid of nodes
    shape: tuple[int, ...]
    wraps: tuple[bool, ...]
    step_reach: Reach  # how far news can travel in one step
    nesting: tuple[int, ...]  # the axes in the order of the window's loops, outermost first

    @staticmethod
    def of(chunking: Chunking, work: Workload) -> "ChunkGrid":
        axes = tuple(axis for axis, count in enumerate(chunking.counts) if count > 1) or (0,)
        shape, wraps = tuple(chunking.counts[a] for a in axes), tuple(work.wraps[a] for a in axes)
        bare = ChunkGrid(chunking, axes, shape, wraps, (0,) * len(axes), tuple(range(len(axes))))
        reach = np.max([bare._summed_reach(stages) for stages in work.cycle], axis=0)
        return replace(bare, step_reach=tuple(reach.tolist()), nesting=bare._best_nesting(work))

    def reach(self, halo: tuple[int, ...]) -> Reach:
        def along(axis: int, wraps: bool) -> int:
            if not halo[axis]:
                return 0
            width = self.chunking.chunk[axis]
            short = -self.chunking.shape[axis] % width if wraps else 0  # wrapping crosses the short last chunk
            return min(-(-(halo[axis] + short) // width), self.chunking.counts[axis] - 1)

        return tuple(map(along, self.axes, self.wraps))

    def _summed_reach(self, stages: tuple[Stage, ...]) -> np.ndarray:
        summed: dict[int | str, np.ndarray] = defaultdict(lambda: np.zeros(len(self.shape), int))
        for number, stage in enumerate(stages):
            for read in stage.reads:
                summed[number] = np.maximum(summed[number], summed[read.source] + self.reach(read.halo))
        return summed[len(stages) - 1]

    def step_window(self, work: Workload) -> int:
        """Roughly the chunks that one step keeps in RAM, however small its batches."""
        return max(self._window(step, self.nesting) for step in self._reaches(work))

    def _reaches(self, work: Workload) -> list[_Reaches]:
        return [[[(x.source, self.reach(x.halo)) for x in stage.reads] for stage in step] for step in work.cycle]

    def _best_nesting(self, work: Workload) -> tuple[int, ...]:
        """The nesting with the smallest window. All orders would be too many, so each loop is chosen in turn."""
        steps = self._reaches(work)
        nesting = self.nesting
        for depth in range(len(nesting) - 1):
            outer, inner = nesting[:depth], nesting[depth:]
            options = [(*outer, axis, *(other for other in inner if other != axis)) for axis in inner]
            nesting = min(options, key=lambda option: max(self._window(step, option) for step in steps))
        return nesting

    def _window(self, stages: _Reaches, nesting: tuple[int, ...]) -> int:
        """Roughly the chunks that a step keeps in RAM: how far each layer's last reader trails its maker, summed."""
        made: dict[int | str, int] = {}
        dropped: dict[int | str, int] = {}
        for number, reads in enumerate(stages):
            lags = [(source, self._lag(reach, nesting)) for source, reach in reads]
            made[number] = max((made[source] + lag for source, lag in lags if isinstance(source, int)), default=0)
            for source, lag in lags:
                if isinstance(source, str):
                    made[source] = min(made.get(source, made[number]), made[number] - lag)
                dropped[source] = max(dropped.get(source, 0), made[number] + lag)
        return sum(dropped[layer] - made[layer] for layer in dropped)

    def _lag(self, reach: Reach, nesting: tuple[int, ...]) -> int:
        """How many chunks after a chunk the window meets the last of its neighbours."""
        for depth, axis in enumerate(nesting):
            if reach[axis]:
                around = 2 * reach[axis] if depth == 0 else self.shape[axis] - 1
                planes = around if self.wraps[axis] else reach[axis]
                return planes * math.prod(self.shape[inner] for inner in nesting[depth + 1 :])
        return 0

    @property
    def major(self) -> int:
        """The axis that the window slides along."""
        return next((axis for axis in self.nesting if self.step_reach[axis]), self.nesting[0])

    @property
    def whole(self) -> Tile:
        return tuple(map(range, self.shape))

    def spread(self, values: np.ndarray, reach: Reach, combine: Callable[..., Any]) -> np.ndarray:
        """Each chunk's value combined with those of its neighbours. With no reach, it is `values` itself."""
        if not any(reach):
            return values
        result = values.copy()
        for axis, wraps in enumerate(self.wraps):
            if not reach[axis]:
                continue
            source, target = values.swapaxes(0, axis), result.swapaxes(0, axis)
            for k in range(1, reach[axis] + 1):
                pairs = [(slice(k, None), slice(None, -k))]
                if wraps:
                    pairs.append((slice(None, k), slice(-k, None)))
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

    def owners(self, splits: tuple[int, ...]) -> np.ndarray:
        """For each chunk, the number of its tile."""
        along = [np.repeat(range(n), [len(part) for part in self.cuts(a, n)]) for a, n in enumerate(splits)]
        return np.asarray(np.ravel_multi_index(np.ix_(*along), splits))

    def heaviest_tile(self, splits: tuple[int, ...], steps: int) -> Tile:
        """The tile that needs the most chunks, in a pass of so many steps."""

        def heaviest(axis: int, pieces: int) -> range:
            parts, reach = self.cuts(axis, pieces), steps * self.step_reach[axis]
            middle = parts[max(0, pieces // 2 - _CANDIDATE_TILES) : pieces // 2 + _CANDIDATE_TILES]
            return max([*middle, parts[-1]], key=lambda part: np.maximum(reach + 1 - self._gaps(axis, part), 0).sum())

        return tuple(heaviest(axis, pieces) for axis, pieces in enumerate(splits))

    def _gaps(self, axis: int, part: range) -> np.ndarray:
        """How far each index on an axis is from a part of it."""
        count, index = self.shape[axis], np.arange(self.shape[axis])
        gaps = np.maximum(np.maximum(part.start - index, index - part[-1]), 0)
        if self.wraps[axis]:
            gaps = np.minimum(gaps, np.minimum((part.start - index) % count, (index - part[-1]) % count))
        return gaps

    def order(self, needed: np.ndarray, diagonal: bool) -> np.ndarray:
        """The numbers of the needed chunks in an order that keeps neighbours close, so that the window is small.

        Planes across the major axis suit the cache. Where each stage has a halo on every axis, diagonal planes are
        smaller still: 3/4 the size with three axes.
        """
        chunks = np.flatnonzero(needed)
        positions = np.unravel_index(chunks, self.shape)
        ranks = [self._ranks(axis, position, diagonal) for axis, position in enumerate(positions)]
        keys = [ranks[axis] for axis in self.nesting]
        if diagonal:
            reaches = [max(1, reach) for reach in self.step_reach]
            keys.insert(0, np.dot([math.lcm(*reaches) // reach for reach in reaches], ranks))
        return chunks[np.lexsort(keys[::-1])]

    def _ranks(self, axis: int, position: np.ndarray, diagonal: bool) -> np.ndarray:
        """A ring has no end to start from. It is entered at a gap if there is one, and else swept both ways at once."""
        count = self.shape[axis]
        if not (self.wraps[axis] and self.step_reach[axis]):
            return position
        gaps = np.flatnonzero(np.bincount(position, minlength=count) == 0)
        if len(gaps):
            return (position - gaps[0]) % count
        return np.minimum(position, count - 1 - position) if diagonal or axis == self.major else position
