"""The program for one pass over one tile: which chunk of which stage is loaded, computed and dropped when.

Each stage computes a chunk as soon as the stage before it has that chunk's neighbours, and a chunk is dropped after
its last use. So the stages trail one another through the grid, and only a window of each is ever in RAM.
"""

from collections.abc import Sequence, Set
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigdp.engine.stepping.chunk_grid import ChunkGrid, Tile

Layer = int | str  # a grid of values: a stage's output, by number, or a named input
STATE = "state"
_NEVER = np.iinfo(np.int32).max // 2


@dataclass(frozen=True)
class Link:
    """What a stage reads: one layer with its halo, and others at the node alone. None is an input it does not use."""

    stencil: Layer | None
    others: tuple[Layer | None, ...]


@dataclass(frozen=True)
class Traversal:
    """How a window moves: `batch` chunks at a time, reading `ahead` batches before they are needed."""

    batch: int
    ahead: int = 0
    diagonal: bool = False


@dataclass(frozen=True)
class Wave:
    """One move of the window. Values are numbered layer * chunks + chunk."""

    loads: list[int]
    arrivals: list[int]  # the loads that this wave needs
    batches: list[tuple[int, list[int], list[int]]]  # (stage, chunks to compute, values to drop afterwards)


class Wavefront:
    """`held` inputs are in RAM from the start; all but the state stay. If the state is held, so is the output."""

    def __init__(
        self, chunk_grid: ChunkGrid, tile: Tile, links: Sequence[Link], traversal: Traversal, held: Set[str]
    ) -> None:
        self.links, self.traversal, self.held, self._chunk_grid = links, traversal, held, chunk_grid
        read = [layer for link in links for layer in (link.stencil, *link.others)]
        self.layers: list[Layer] = [*range(len(links)), *dict.fromkeys(x for x in read if isinstance(x, str))]
        self.chunks = int(np.prod(chunk_grid.shape))
        self._when = self._compute_times(chunk_grid.mask(tile))
        self._end = int(self._when[-1].max()) + 1
        self._first, self._last = self._use_times()

    def _compute_times(self, tile: np.ndarray) -> list[np.ndarray]:
        """For each stage and chunk, wave * stages + stage; -1 where the tile does not need it."""
        needed = [tile]
        for _ in self.links[1:]:
            needed.insert(0, self._chunk_grid.spread(needed[0], np.logical_or))
        order = self._chunk_grid.order(needed[0], self.traversal.diagonal)
        first = np.full(tile.shape, -1, np.int32)
        first.flat[order] = np.arange(len(order)) // self.traversal.batch * len(self.links)
        times = [first]
        for mask in needed[1:]:
            times.append(np.where(mask, self._chunk_grid.spread(times[-1], np.maximum) + 1, -1))
        return times

    def _use_times(self) -> tuple[np.ndarray, np.ndarray]:
        """When each value is first and last touched."""
        first = np.full((len(self.layers), *self._chunk_grid.shape), _NEVER, np.int32)
        last = np.full(first.shape, -1, np.int32)
        for stage, (link, when) in enumerate(zip(self.links, self._when)):
            earliest = np.where(when < 0, _NEVER, when)
            uses = [(layer, earliest, when) for layer in (stage, *link.others) if layer is not None]
            if link.stencil is not None:
                is_input = isinstance(link.stencil, str)
                soonest = (
                    self._chunk_grid.spread(earliest, np.minimum) if is_input else first[self.number(link.stencil)]
                )
                uses.append((link.stencil, soonest, self._chunk_grid.spread(when, np.maximum)))
            for layer, soonest, latest in uses:
                row = self.number(layer)
                first[row], last[row] = np.minimum(first[row], soonest), np.maximum(last[row], latest)
        return first.reshape(len(self.layers), -1), last.reshape(len(self.layers), -1)

    def number(self, layer: Layer) -> int:
        return layer if isinstance(layer, int) else self.layers.index(layer)

    def _is_loaded(self, layer: Layer) -> bool:
        return isinstance(layer, str) and layer not in self.held

    def _load_wave(self, first: np.ndarray) -> np.ndarray:
        return np.maximum(first // len(self.links) - self.traversal.ahead, 0)

    def peak(self, keeps_output: bool) -> int:
        """The most chunks in RAM at once, not counting held inputs that stay, nor output waiting to be written."""
        flow, stages = np.zeros(self._end + 1, np.int64), len(self.links)
        for layer, first, last in zip(self.layers, self._first, self._last):
            if layer in self.held and layer != STATE:
                continue
            first, last = first[last >= 0], last[last >= 0]
            born = (
                first * 0
                if layer in self.held
                else self._load_wave(first) * stages
                if self._is_loaded(layer)
                else first
            )
            flow += np.bincount(born, minlength=len(flow))
            if not (keeps_output and layer == stages - 1):
                flow -= np.bincount(last + 1, minlength=len(flow))
        return int(np.cumsum(flow).max())

    @cached_property
    def waves(self) -> list[Wave]:
        stages, count = len(self.links), -(-self._end // len(self.links))
        is_used = self._last >= 0
        loaded = is_used & np.array([self._is_loaded(layer) for layer in self.layers])[:, None]
        stays = [layer == stages - 1 or (layer in self.held and layer != STATE) for layer in self.layers]
        loads = _grouped(self._load_wave(self._first), loaded, count)
        arrivals = _grouped(self._first // stages, loaded, count)
        computes = _grouped(self._first[:stages], is_used[:stages], count * stages, self.chunks)
        drops = _grouped(self._last, is_used & ~np.array(stays)[:, None], count * stages)
        ticks = [range(wave * stages, (wave + 1) * stages) for wave in range(count)]
        return [
            Wave(loads[wave], arrivals[wave], [(t % stages, computes[t], drops[t]) for t in own if computes[t]])
            for wave, own in enumerate(ticks)
        ]

    @property
    def work(self) -> int:
        """Chunks computed, over all stages."""
        return int((self._last[: len(self.links)] >= 0).sum())


def _grouped(times: np.ndarray, included: np.ndarray, count: int, modulus: int = _NEVER) -> list[list[int]]:
    """The numbers of the included values, listed by their time."""
    values = np.flatnonzero(included)
    keys = times.ravel()[values]
    ordered = (values[np.argsort(keys, kind="stable")] % modulus).tolist()
    ends = np.cumsum(np.bincount(keys, minlength=count)).tolist()
    return [ordered[start:end] for start, end in zip([0, *ends], ends)]
