"""Choosing tiles, stages per pass and the window from the budget. A pure function: no I/O and no clock."""

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator, Set

from bigdp.engine.buffer_pool import pool_bytes, slot_bytes, slots_within
from bigdp.engine.plan import PlanInputs, overlapped
from bigdp.engine.stepping.chunk_grid import ChunkGrid
from bigdp.engine.stepping.dataflow import START, Dataflow, Run, Span
from bigdp.engine.stepping.schedule import Pace, Schedule, Traffic, traffic
from bigdp.engine.stepping.wavefront import Traversal, Wavefront
from bigdp.engine.stepping.workload import Stage, Workload
from bigdp.engine.thread_pool import least_batch
from bigdp.machine import this_machine

_STEPS_PER_PASS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32)
_MOST_STAGES = 128  # in a pass of several steps; by then its transfers are a small part of its time
_HALOS_PER_RUN = (8, 4, 2, 1)  # stages with a halo between chunks, in a pass that is part of a step
_BATCH_NODES = 2**19  # for each thread; below this, the wait at the end of a batch shows
_WIDE_BATCH_NODES = 2**22  # for each thread; chunks in one batch share their neighbours while those are in the cache
_BLOCKS_PER_THREAD = 4  # in a batch of a stage that splits only into whole blocks
_HANDED_GRIDS = 2  # the array that `on_step` is given, and one that it returns
_CACHE_SHARE = 0.5  # that a window may take; the rest is for what streams through
_WIDE_BATCH_SHARE = 1 / 24  # of the grid, at most, since each stage's window grows by a batch
_CACHED_STEPS = (8, 4, 2)  # in a pass in RAM
_BOOKKEEPING = 150  # bytes for each chunk of each layer of a wavefront
_WRITE_BEHIND_BYTES = 2**29
_FILE_SECONDS = 5e-4
_MOVED_PER_CORE_SECOND = 2.5e9  # bytes: checksums, the system's share, and the memory traffic that slows the kernels
_WORTHWHILE = 0.98  # of the best time so far; a shorter pass loses less when it is interrupted
_HOPELESS = 1.25  # times the best so far; once a pass is this slow, longer ones only spend more on halos
_TILED_COST = 1.05  # each tile starts and ends with the disk or the cores idle
_SPILLED_COST = 2.0  # tiles of part of a step take some disk beyond two grids, so they must pay well


def choose_schedule(work: Workload, plan_inputs: PlanInputs) -> Schedule:
    planner = _Planner(work, plan_inputs)
    return (None if plan_inputs.clustered else planner.resident()) or planner.streamed()


def cache_bytes(threads: int) -> int:
    return int(_CACHE_SHARE * this_machine().cache_for(threads))


def grid_seconds(seconds_per_node: float, plan_inputs: PlanInputs) -> float:
    """For the whole grid, on all threads and workers."""
    resources = plan_inputs.resources
    return seconds_per_node * math.prod(plan_inputs.chunking.shape) / resources.threads / resources.workers


def moving_seconds(moved: Traffic, plan_inputs: PlanInputs) -> float:
    """The compute time that transfers take away, on all threads and workers."""
    cores = plan_inputs.resources.threads * plan_inputs.resources.workers
    return (moved.read + moved.written) * plan_inputs.chunking.grid_bytes / _MOVED_PER_CORE_SECOND / cores


class _Planner:
    def __init__(self, work: Workload, plan_inputs: PlanInputs) -> None:
        self.work, self.plan_inputs, self.chunking = work, plan_inputs, plan_inputs.chunking
        self.chunk_grid = ChunkGrid.of(self.chunking, work)
        self.uncut = (1,) * len(self.chunk_grid.shape)
        self.phases = range(len(work.cycle))
        threads, count, nodes = plan_inputs.resources.threads, self.chunking.count, self.chunking.nodes
        for_blocks = -(-threads * _BLOCKS_PER_THREAD // work.fewest_blocks) if work.fewest_blocks else 1
        self.batch = min(count, max(for_blocks, -(-threads * _BATCH_NODES // nodes)))
        self.narrow_batch = min(self.batch, max(for_blocks, least_batch(nodes, threads)))
        self.wide_batch = max(self.batch, min(int(count * _WIDE_BATCH_SHARE), threads * _WIDE_BATCH_NODES // nodes))
        self.cache_bytes = cache_bytes(threads)
        self._peaks: dict[tuple[object, ...], int] = {}

    def _overhead(self, pace: Pace) -> int:
        """Memory besides the pool. A wavefront is kept for each phase, and one more while it is made."""
        work = self.work
        stages = pace.stages + 1 + (pace.steps + 1 if work.tracker else 0)
        layers = stages + 1 + len(work.carried) + len(work.step_fields)
        bookkeeping = (len(work.cycle) + 1) * layers * self.chunking.count * _BOOKKEEPING
        threads = self.plan_inputs.resources.threads
        scratch = threads * work.thread_bytes + this_machine().io_threads_for(threads) * work.reading_bytes
        return work.fixed_bytes + stages * work.stage_bytes + scratch + bookkeeping

    def _step_choices(self) -> list[int]:
        """A pass ends at a kept time, and must not outlast the time between checkpoints."""
        every, step = self.plan_inputs.longest_pass, grid_seconds(self.work.step_seconds, self.plan_inputs)
        limits = max(self.work.steps), _MOST_STAGES / self.work.most_stages, every / step
        return sorted({min(steps, max(1, int(min(limits)))) for steps in _STEPS_PER_PASS})

    def _flows(self, spans: Iterable[Span]) -> list[Dataflow]:
        """One for each way of moving through the chunks."""
        flows = (Dataflow(self.work, self.chunk_grid, span) for span in spans)
        return list({flow.pattern: flow for flow in flows}.values())

    def _peak(self, flow: Dataflow, splits: tuple[int, ...], traversal: Traversal, held: Set[str] = frozenset()) -> int:
        key = flow.pattern, splits, traversal, held
        if key not in self._peaks:
            tile = self.chunk_grid.heaviest_tile(splits, max(1, len(flow.span.runs)))
            self._peaks[key] = Wavefront(flow, tile, traversal, held).peak
        return self._peaks[key]

    def resident(self) -> Schedule | None:
        """Everything in RAM. The new values take the slots of the old as the window moves, so one grid and a bit do."""
        work, count, chunking = self.work, self.chunking.count, self.chunking
        held = frozenset({*work.carried, *work.step_fields})
        copies = 0 if self.plan_inputs.stored else (len(work.steps) - 1) * count * (chunking.nbytes + 4096)
        if self.plan_inputs.watched:
            copies += _HANDED_GRIDS * chunking.grid_bytes
        if len(held) * chunking.grid_bytes + copies > self.plan_inputs.resources.spare:
            return None
        for steps, traversal in self._resident_options():
            pace = Pace.whole(work, steps)
            spans = [Span.of_steps(work, phase, length) for phase in self.phases for length in {1, steps}]
            slots = max(self._peak(flow, self.uncut, traversal, held) for flow in self._flows([START, *spans]))
            window = (slots - len(work.carried) * count) * chunking.nbytes
            slots += len(work.step_fields) * count
            memory = pool_bytes(chunking, slots) + self._overhead(pace) + copies
            if memory <= self.plan_inputs.resources.spare and (steps == 1 or window <= self.cache_bytes):
                return Schedule(self.chunk_grid, False, pace, self.uncut, traversal, slots, memory)
        return None

    def _resident_options(self) -> Iterator[tuple[int, Traversal]]:
        """Best first. Several steps in a pass pay while their window stays in the cache."""
        # A step cannot be taken back in RAM, so each is tested for convergence before the next.
        choices = [1] if self.work.may_stop_early or self.plan_inputs.watched else self._step_choices()
        if self.chunking.grid_bytes <= self.cache_bytes // 2:
            yield choices[-1], Traversal(self.chunking.count)
        least_window = self.chunk_grid.step_window(self.work)
        for batch in dict.fromkeys((self.batch, max(self.narrow_batch, self.batch // 4))):
            for steps in _CACHED_STEPS:  # a rough figure rules most out, which saves working out the exact one
                if steps in choices and (steps * least_window / 2 + batch) * self.chunking.nbytes <= self.cache_bytes:
                    yield steps, Traversal(batch)
        narrowing = [Traversal(self.wide_batch), Traversal(self.batch)]
        narrowing += [
            Traversal(batch, diagonal=diagonal) for batch in (self.narrow_batch, 1) for diagonal in (False, True)
        ]
        yield from ((1, traversal) for traversal in dict.fromkeys(narrowing))

    def streamed(self) -> Schedule:
        best, best_seconds = None, math.inf
        hopeless = False
        for pace in [*(Pace.whole(self.work, steps) for steps in self._step_choices()), *self._divided_paces()]:
            if (hopeless and pace.steps > 1) or self._ideal_seconds(pace) >= _WORTHWHILE * best_seconds:
                continue
            options = [(self._seconds(schedule), schedule) for schedule in self._streamed_options(pace)]
            hopeless = all(seconds > _HOPELESS * best_seconds for seconds, _ in options)
            for seconds, schedule in options:
                if seconds < _WORTHWHILE * best_seconds:
                    best, best_seconds = schedule, seconds
        if best is None:
            paces = [Pace.whole(self.work, 1), *self._divided_paces()]
            raise self.plan_inputs.resources.too_small(min(map(self._least_memory, paces)))
        return best

    def _least_memory(self, pace: Pace) -> int:
        slots = max(self._peak(flow, self.chunk_grid.shape, Traversal(1)) for flow in self._streamed_flows(pace))
        return pool_bytes(self.chunking, slots) + self._overhead(pace)

    def _divided_paces(self) -> list[Pace]:
        """Ever shorter parts of a step, down to single stages."""

        def has_halo(stage: Stage) -> bool:
            return any(any(self.chunk_grid.reach(read.halo)) for read in stage.reads)

        def divided(weights: list[list[bool]], most: int) -> Pace:
            return Pace(1, tuple(_runs(phase, own, most) for phase, own in enumerate(weights)))

        halos = [list(map(has_halo, stages)) for stages in self.work.cycle]
        paces = [divided(halos, most) for most in _HALOS_PER_RUN]
        paces.append(divided([[True] * len(stages) for stages in self.work.cycle], 1))
        return [pace for pace in dict.fromkeys(paces) if pace.divides_steps]

    def _streamed_flows(self, pace: Pace) -> list[Dataflow]:
        first = START if pace.divides_steps else Span.of_steps(self.work, 0, pace.steps, starts=True)
        later = [span for phase in self.phases for span in pace.spans(self.work, phase, pace.steps)]
        return self._flows([*later, first])

    def _streamed_options(self, pace: Pace) -> Iterator[Schedule]:
        """For each way of moving the window, the largest tiles that fit."""
        most = slots_within(self.chunking, self.plan_inputs.resources.spare - self._overhead(pace))
        flows, tilings = self._streamed_flows(pace), self._tilings()
        write_behind = min(self.chunking.count // 4, _WRITE_BEHIND_BYTES // slot_bytes(self.chunking))
        for traversal, reserve in self._streamed_traversals(most):

            def fits(splits: tuple[int, ...], traversal: Traversal = traversal, room: int = most - reserve) -> bool:
                return all(self._peak(flow, splits, traversal) <= room for flow in flows)

            found = 0 if fits(tilings[0]) else bisect.bisect_left(tilings, True, key=fits)
            for splits in self._shared_out(tilings[found:]):
                peak = max(self._peak(flow, splits, traversal) for flow in flows)
                slots = min(most, peak + max(reserve, write_behind))
                if peak <= slots:
                    memory = pool_bytes(self.chunking, slots) + self._overhead(pace)
                    yield Schedule(self.chunk_grid, True, pace, splits, traversal, slots, memory)

    def _streamed_traversals(self, slots: int) -> Iterator[tuple[Traversal, int]]:
        """Each with the slots that it keeps for chunks waiting to be written. They get a small share of the window."""
        batch = max(1, min(self.batch, slots // 24), min(self.wide_batch, slots // 200))
        ahead = min(max(1, 4 // batch), slots // 16)
        behind = min(2 * batch + 4, slots // 12)
        yield Traversal(batch, ahead), behind
        if len(self.uncut) > 1:
            yield Traversal(batch, ahead, diagonal=True), behind
        # The leanest windows leave the most room for tiles. They must still keep the threads busy.
        narrow = min(batch, self.narrow_batch)
        if narrow < batch:
            yield Traversal(narrow, min(max(1, 4 // narrow), slots // 16)), min(behind, 2 * narrow + 4)
        yield Traversal(narrow), 0

    def _tilings(self) -> list[tuple[int, ...]]:
        """Ever smaller tiles, kept square in units of each axis's halo. The window slides along the major axis, which
        is therefore cut last."""
        shape, reach, splits = self.chunk_grid.shape, self.chunk_grid.step_reach, list(self.uncut)
        across = [axis for axis in range(len(shape)) if reach[axis] and axis != self.chunk_grid.major]
        tilings = [self.uncut]
        while cuttable := [axis for axis in across if splits[axis] < shape[axis]]:
            axis = max(cuttable, key=lambda a: shape[a] / splits[a] / reach[a])
            width = -(-shape[axis] // splits[axis])
            splits[axis] = -(-shape[axis] // (width - 1))
            tilings.append(tuple(splits))
        return [*tilings, shape]

    def _shared_out(self, tilings: list[tuple[int, ...]]) -> Iterator[tuple[int, ...]]:
        """The largest of the tilings; on a cluster, also finer ones that give every worker a share."""
        workers, outermost = self.plan_inputs.resources.workers, self.chunk_grid.nesting[0]
        if workers == 1 or not tilings:
            yield from tilings[:1]
            return
        enough = next((k for k, splits in enumerate(tilings) if math.prod(splits) >= workers), len(tilings) - 1)
        for splits in dict.fromkeys(tilings[k] for k in (0, enough // 2, enough)):
            tiles = math.prod(splits)
            for factor in sorted({1, -(-workers // tiles), workers // math.gcd(workers, tiles)}):
                pieces = min(splits[outermost] * factor, self.chunk_grid.shape[outermost])
                yield (*splits[:outermost], pieces, *splits[outermost + 1 :])

    def _seconds(self, schedule: Schedule) -> float:
        seconds = self._busy_seconds(schedule) * schedule.idle_factor(self.plan_inputs.resources.workers)
        if schedule.tiles == 1 and not self.plan_inputs.clustered:
            return seconds
        return seconds * (_SPILLED_COST if schedule.pace.divides_steps else _TILED_COST)

    def _ideal_seconds(self, pace: Pace) -> float:
        """If the window could be of any size."""
        return self._busy_seconds(Schedule(self.chunk_grid, True, pace, self.uncut, Traversal(1, ahead=1), 0, 0))

    def _busy_seconds(self, schedule: Schedule) -> float:
        moved, resources = traffic(self.work, schedule), self.plan_inputs.resources
        cpu = grid_seconds(moved.compute, self.plan_inputs) + moving_seconds(moved, self.plan_inputs)
        disk = self.plan_inputs.disk_speed.seconds(
            moved.read * self.chunking.grid_bytes, moved.written * self.chunking.grid_bytes
        )
        disk += (moved.read + moved.written) * self.chunking.count * _FILE_SECONDS / 4
        disk *= resources.workers_per_host / resources.workers
        return overlapped(cpu, disk) if schedule.traversal.ahead else cpu + disk


def _runs(phase: int, counted: list[bool], most: int) -> tuple[Run, ...]:
    """A step's stages, cut so that each run has at most so many of those that are counted."""
    starts = [number for number, counts in enumerate(counted) if counts][most::most]
    return tuple(Run(phase, range(*edges)) for edges in itertools.pairwise([0, *starts, len(counted)]))
