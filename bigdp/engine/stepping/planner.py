"""Choosing tiles, stages per pass and the window from the budget. A pure function: no I/O and no clock."""

import bisect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bigdp.engine.buffer_pool import pool_bytes, slot_bytes, slots_within
from bigdp.engine.plan import DiskSpeed, PlanInputs, overlapped
from bigdp.engine.stepping.chunk_grid import ChunkGrid
from bigdp.engine.stepping.wavefront import STATE, Traversal, Wavefront
from bigdp.engine.stepping.workload import Workload
from bigdp.engine.thread_pool import least_batch

_STEPS_PER_PASS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32)
_BATCH_NODES = 2**19  # for each thread; below this, the wait at the end of a batch shows
_WIDE_BATCH_NODES = 2**23  # chunks in one batch share their neighbours while those are in the cache
_CACHE_BYTES = 2**24
_BOOKKEEPING = 150  # bytes for each chunk of each layer of a program
_WRITE_BEHIND_BYTES = 2**29
_FILE_SECONDS = 5e-4
_MOVED_PER_CORE_SECOND = 2.5e9  # bytes: checksums, the system's share, and the memory traffic that slows the kernels


@dataclass(frozen=True)
class Schedule:
    chunk_grid: ChunkGrid
    streamed: bool
    steps: int  # in a pass; 0 for one stage of a step
    splits: tuple[int, ...]  # tiles along each axis of the lattice
    traversal: Traversal
    slots: int
    memory: int = 0  # beyond the baseline


@dataclass(frozen=True)
class Traffic:
    """Whole grids read, computed for one stage, and written."""

    read: float
    computed: float
    written: float


def choose_schedule(work: Workload, plan_inputs: PlanInputs) -> Schedule:
    planner = _Planner(work, plan_inputs)
    return (None if plan_inputs.clustered else planner.resident()) or planner.streamed()


def pass_lengths(steps: int, per_pass: int) -> Iterator[tuple[int, int]]:
    """(steps in a pass, how many such passes): as even as can be, since a short pass still moves the whole grid."""
    passes = max(1, -(-steps // per_pass))
    yield steps // passes + 1, steps % passes
    yield steps // passes, passes - steps % passes


def traffic(work: Workload, schedule: Schedule) -> Traffic:
    """Of a whole streamed solve."""
    cover = schedule.chunk_grid.coverage(schedule.splits, max(1, schedule.steps * work.stages))
    if not schedule.steps:
        steps, stages = sum(work.steps), work.stages
        reads = stages * cover[1] + stages - 1 + len(work.step_fields)
        return Traffic(steps * reads + len(work.start_fields), steps * stages, steps * stages + 1)
    read = computed = written = 0.0
    for frame_steps, frames in zip(*np.unique(work.steps, return_counts=True)):
        for steps, passes in pass_lengths(int(frame_steps), schedule.steps):
            if passes:
                stages = steps * work.stages
                read += frames * passes * (cover[stages] + len(work.step_fields) * cover[max(0, stages - work.stages)])
                computed += frames * passes * cover[:stages].sum()
                written += frames * passes
    first = max(steps for steps, passes in pass_lengths(work.steps[0], schedule.steps) if passes)
    return Traffic(read + (len(work.start_fields) - 1) * cover[first * work.stages], computed, written)


def stage_seconds(work: Workload, plan_inputs: PlanInputs) -> float:
    """For one stage over the grid, on all threads and workers."""
    resources = plan_inputs.resources
    return work.stage_seconds * math.prod(plan_inputs.chunking.shape) / resources.threads / resources.workers


def moving_seconds(moved: Traffic, plan_inputs: PlanInputs) -> float:
    """The compute time that transfers take away, on all threads and workers."""
    cores = plan_inputs.resources.threads * plan_inputs.resources.workers
    return (moved.read + moved.written) * plan_inputs.chunking.grid_bytes / _MOVED_PER_CORE_SECOND / cores


def idle_factor(schedule: Schedule, workers: int) -> float:
    tiles = math.prod(schedule.splits)
    return -(-tiles // workers) * workers / tiles


class _Planner:
    def __init__(self, work: Workload, plan_inputs: PlanInputs) -> None:
        self.work, self.plan_inputs, self.chunking = work, plan_inputs, plan_inputs.chunking
        self.chunk_grid = ChunkGrid.of(self.chunking, work.wraps, work.halo)
        self.uncut = (1,) * len(self.chunk_grid.shape)
        self.batch = min(self.chunking.count, -(-plan_inputs.resources.threads * _BATCH_NODES // self.chunking.nodes))
        self.narrow_batch = min(self.batch, least_batch(self.chunking.nodes, plan_inputs.resources.threads))
        self.wide_batch = max(self.batch, min(self.chunking.count // 24, _WIDE_BATCH_NODES // self.chunking.nodes))

    def _overhead(self, steps: int) -> int:
        """Memory besides the pool."""
        work, stages = self.work, max(1, steps * self.work.stages) + 1
        layers = stages + 2 + len(work.step_fields)
        return work.fixed_bytes + stages * work.stage_bytes + 2 * layers * self.chunking.count * _BOOKKEEPING

    def _step_choices(self) -> list[int]:
        """A pass ends at a kept time, and must not outlast the time between checkpoints."""
        every, step = self.plan_inputs.checkpoint_every, stage_seconds(self.work, self.plan_inputs) * self.work.stages
        most = max(1, min(max(self.work.steps), math.inf if every is None else every / step))
        return sorted({min(steps, int(most)) for steps in _STEPS_PER_PASS})

    def _peak(
        self, passes: Sequence[Sequence[int | None]], splits: tuple[int, ...], traversal: Traversal, held: set[str]
    ) -> int:
        tile = self.chunk_grid.heaviest_tile(splits, max(map(len, passes)))
        wavefronts = (Wavefront(self.chunk_grid, tile, self.work.links(numbers), traversal, held) for numbers in passes)
        return max(wavefront.peak(keeps_output=STATE in held) for wavefront in wavefronts)

    def resident(self) -> Schedule | None:
        """Everything in RAM. The new values take the slots of the old as the window moves, so one grid and a bit do."""
        work, count, chunking = self.work, self.chunking.count, self.chunking
        copies = 0 if self.plan_inputs.stored else (len(work.steps) - 1) * count * (chunking.nbytes + 4096)
        if (1 + len(work.step_fields)) * chunking.grid_bytes + copies > self.plan_inputs.resources.spare:
            return None
        for steps, traversal in self._resident_options():
            passes = [[None], *([*range(work.stages)] * length for length in {1, steps})]
            slots = self._peak(passes, self.uncut, traversal, {STATE, *work.step_fields})
            window = (slots - count) * chunking.nbytes
            slots += len(work.step_fields) * count
            memory = pool_bytes(chunking, slots) + self._overhead(steps) + copies
            if memory <= self.plan_inputs.resources.spare and (steps == 1 or window <= _CACHE_BYTES):
                return Schedule(self.chunk_grid, False, steps, self.uncut, traversal, slots, memory)
        return None

    def _resident_options(self) -> Iterator[tuple[int, Traversal]]:
        """Best first. Several steps in a pass pay while their window stays in the cache."""
        # A step cannot be taken back in RAM, so each is tested for convergence before the next.
        choices = [1] if self.work.tolerance is not None else self._step_choices()
        if self.chunking.grid_bytes <= _CACHE_BYTES // 2:
            yield choices[-1], Traversal(self.chunking.count)
        yield from ((steps, Traversal(self.batch)) for steps in (8, 4, 2) if steps in choices)
        narrowing = [Traversal(self.wide_batch), Traversal(self.batch)]
        narrowing += [
            Traversal(batch, diagonal=diagonal) for batch in (self.narrow_batch, 1) for diagonal in (False, True)
        ]
        yield from ((1, traversal) for traversal in dict.fromkeys(narrowing))

    def streamed(self) -> Schedule:
        best, best_seconds = None, math.inf
        choices = self._step_choices()
        for steps in [*choices, *[0] * (self.work.stages > 1)]:
            if steps > 1 and (best is None or best.steps < steps / 2 - 1):
                continue  # longer passes have stopped fitting, or paying
            for schedule in self._streamed_options(steps):
                seconds = self._seconds(schedule)
                if seconds < 0.98 * best_seconds:  # a shorter pass loses less when it is interrupted
                    best, best_seconds = schedule, seconds
        if best is None:
            steps = int(self.work.stages == 1)
            slots = self._peak(self._passes(steps), self.chunk_grid.shape, Traversal(1), set())
            raise self.plan_inputs.resources.too_small(pool_bytes(self.chunking, slots) + self._overhead(steps))
        return best

    def _passes(self, steps: int) -> list[list[int | None]]:
        stages: list[int | None] = [*range(self.work.stages)]
        return [stages * steps, [None, *stages * steps]] if steps else [[None], stages[-1:]]

    def _streamed_options(self, steps: int) -> Iterator[Schedule]:
        """For each way of moving the window, the largest tiles that fit."""
        most = slots_within(self.chunking, self.plan_inputs.resources.spare - self._overhead(steps))
        passes, tilings = self._passes(steps), self._tilings()
        batch = max(1, min(self.batch, most // 24), min(self.wide_batch, most // 200))
        ahead = min(max(1, 4 // batch), most // 16)
        behind = min(2 * batch + 4, most // 12)
        options = [
            (Traversal(batch, ahead), behind),
            *[(Traversal(batch, ahead, True), behind)] * (len(self.uncut) > 1),
        ]
        # The leanest window leaves the most room for tiles. It must still keep the threads busy.
        for traversal, reserve in [*options, (Traversal(min(batch, self.narrow_batch)), 0)]:

            def fits(splits: tuple[int, ...], traversal: Traversal = traversal, room: int = most - reserve) -> bool:
                return self._peak(passes, splits, traversal, set()) <= room

            found = 0 if fits(tilings[0]) else bisect.bisect_left(tilings, True, key=fits)
            for splits in self._shared_out(tilings[found:]):
                peak = self._peak(passes, splits, traversal, set())
                slots = min(most, peak + max(reserve, min(self.chunking.count // 4, self._slots(_WRITE_BEHIND_BYTES))))
                if peak <= slots:
                    memory = pool_bytes(self.chunking, slots) + self._overhead(steps)
                    yield Schedule(self.chunk_grid, True, steps, splits, traversal, slots, memory)

    def _slots(self, size: int) -> int:
        return size // slot_bytes(self.chunking)

    def _tilings(self) -> list[tuple[int, ...]]:
        """Ever smaller tiles, kept square in units of the halo. The window slides along the major axis, which is
        therefore cut last."""
        chunk_grid, splits = self.chunk_grid, list(self.uncut)
        tilings = [self.uncut]
        while cuttable := [a for a, n in enumerate(chunk_grid.shape) if splits[a] < n and a != chunk_grid.major]:
            axis = max(cuttable, key=lambda a: chunk_grid.shape[a] / splits[a] / chunk_grid.reach[a])
            width = -(-chunk_grid.shape[axis] // splits[axis])
            splits[axis] = -(-chunk_grid.shape[axis] // (width - 1))
            tilings.append(tuple(splits))
        return [*tilings, chunk_grid.shape]

    def _shared_out(self, tilings: list[tuple[int, ...]]) -> Iterator[tuple[int, ...]]:
        """The largest of the tilings; on a cluster, also finer ones that give every worker a share."""
        workers, major = self.plan_inputs.resources.workers, self.chunk_grid.major
        if workers == 1 or not tilings:
            yield from tilings[:1]
            return
        enough = next((k for k, splits in enumerate(tilings) if math.prod(splits) >= workers), len(tilings) - 1)
        for splits in dict.fromkeys(tilings[k] for k in (0, enough // 2, enough)):
            tiles = math.prod(splits)
            for factor in sorted({1, -(-workers // tiles), workers // math.gcd(workers, tiles)}):
                yield tuple(
                    min(n * factor, self.chunk_grid.shape[a]) if a == major else n for a, n in enumerate(splits)
                )

    def _seconds(self, schedule: Schedule) -> float:
        moved, workers, size = (
            traffic(self.work, schedule),
            self.plan_inputs.resources.workers,
            self.chunking.grid_bytes,
        )
        cpu = moved.computed * stage_seconds(self.work, self.plan_inputs) + moving_seconds(moved, self.plan_inputs)
        disk = DiskSpeed().seconds(moved.read * size, moved.written * size)
        disk = (disk + (moved.read + moved.written) * self.chunking.count * _FILE_SECONDS / 4) / workers
        disk *= self.plan_inputs.resources.workers_per_host
        seconds = overlapped(cpu, disk) if schedule.traversal.ahead else cpu + disk
        # Tiles of a single stage take some disk beyond two grids, so they must pay well.
        spills = not schedule.steps and (math.prod(schedule.splits) > 1 or self.plan_inputs.clustered)
        return seconds * idle_factor(schedule, workers) * (2 if spills else 1)
