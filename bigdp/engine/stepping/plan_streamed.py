"""Planning a streamed solve: the length of a pass, the tiles and the window that are quickest within the budget."""

import bisect
import itertools
import math
from collections.abc import Iterator
from functools import partial

from bigdp.engine.buffer_pool import slot_bytes, slots_within
from bigdp.engine.plan import PlanInputs, overlapped
from bigdp.engine.stepping.chunk_grid import ChunkGrid
from bigdp.engine.stepping.dataflow import START, Dataflow, Run, Span
from bigdp.engine.stepping.schedule import Pace, Schedule, Traffic, traffic
from bigdp.engine.stepping.sizing import Sizing, grid_seconds
from bigdp.engine.stepping.wavefront import Traversal
from bigdp.engine.stepping.workload import Stage

Splits = tuple[int, ...]  # tiles along each axis of the chunk grid

_HALOS_PER_RUN = (8, 4, 2, 1)  # stages with a halo between chunks, in a pass that is part of a step
_IN_FLIGHT = 4  # chunks, to keep the I/O threads busy
_WRITE_BEHIND_BYTES = 2**29  # at most, where the window leaves room
# The least slots for each chunk of a batch, of a wide batch, of reading ahead and of writing behind.
_SLOTS_PER_BATCH, _SLOTS_PER_WIDE_BATCH, _SLOTS_PER_AHEAD, _SLOTS_PER_BEHIND = 24, 200, 16, 12
_FILE_SECONDS = 1.25e-4  # to open, flush and rename one, with several under way
_MOVED_PER_CORE_SECOND = 2.5e9  # bytes: checksums, the system's share, and the memory traffic that slows the kernels
_WORTHWHILE = 0.98  # of the best time so far; a shorter pass loses less when it is interrupted
_HOPELESS = 1.25  # times the best so far; once a pass is this slow, longer ones only spend more on halos
_TILED_COST = 1.05  # each tile starts and ends with the disk or the cores idle
_SPILLED_COST = 2.0  # tiles of part of a step take some disk beyond two grids, so they must pay well


def streamed_schedule(sizing: Sizing) -> Schedule:
    """It raises if nothing fits, naming the least budget that would."""
    divided = _divided_paces(sizing)
    best, best_seconds = None, math.inf
    is_hopeless = False
    for pace in [*(Pace.whole(sizing.work, steps) for steps in sizing.step_choices()), *divided]:
        if (is_hopeless and pace.steps > 1) or _ideal_seconds(sizing, pace) >= _WORTHWHILE * best_seconds:
            continue
        options = [(_cost(sizing, schedule), schedule) for schedule in _options(sizing, pace)]
        is_hopeless = all(seconds > _HOPELESS * best_seconds for seconds, _ in options)
        for seconds, schedule in options:
            if seconds < _WORTHWHILE * best_seconds:
                best, best_seconds = schedule, seconds
    if best is None:
        least = min(_least_memory(sizing, pace) for pace in [Pace.whole(sizing.work, 1), *divided])
        raise sizing.plan_inputs.resources.too_small(least)
    return best


def _least_memory(sizing: Sizing, pace: Pace) -> int:
    """With tiles of one chunk."""
    slots = max(sizing.peak(flow, sizing.chunk_grid.shape, Traversal(1)) for flow in _flows(sizing, pace))
    return sizing.memory(pace, slots)


def _divided_paces(sizing: Sizing) -> list[Pace]:
    """Ever shorter parts of a step, down to single stages."""

    def has_halo(stage: Stage) -> bool:
        return any(any(sizing.chunk_grid.reach(read.halo)) for read in stage.reads)

    def divided(counted: list[list[bool]], most: int) -> Pace:
        return Pace(1, tuple(_runs(phase, own, most) for phase, own in enumerate(counted)))

    with_halo = [list(map(has_halo, stages)) for stages in sizing.work.cycle]
    every_stage = [[True] * len(stages) for stages in sizing.work.cycle]
    paces = [*(divided(with_halo, most) for most in _HALOS_PER_RUN), divided(every_stage, 1)]
    return [pace for pace in dict.fromkeys(paces) if pace.divides_steps]


def _runs(phase: int, counted: list[bool], most: int) -> tuple[Run, ...]:
    """A step's stages, cut so that each run has at most so many of those that are counted."""
    starts = [number for number, counts in enumerate(counted) if counts][most::most]
    return tuple(Run(phase, range(*edges)) for edges in itertools.pairwise([0, *starts, len(counted)]))


def _flows(sizing: Sizing, pace: Pace) -> list[Dataflow]:
    first = START if pace.divides_steps else Span.of_steps(sizing.work, 0, pace.steps, starts=True)
    later = [span for phase in sizing.phases for span in pace.spans(sizing.work, phase, pace.steps)]
    return sizing.flows([*later, first])


def _options(sizing: Sizing, pace: Pace) -> Iterator[Schedule]:
    """For each way of moving the window, the largest tiles that fit."""
    chunking, resources = sizing.chunking, sizing.plan_inputs.resources
    most = slots_within(chunking, resources.spare - sizing.overhead(pace))
    write_behind = min(chunking.count // 4, _WRITE_BEHIND_BYTES // slot_bytes(chunking))
    flows = _flows(sizing, pace)
    tilings = _tilings(sizing.chunk_grid)

    def fits(traversal: Traversal, room: int, splits: Splits) -> bool:
        return all(sizing.peak(flow, splits, traversal) <= room for flow in flows)

    for traversal, reserve in _traversals(sizing, most):
        is_small_enough = partial(fits, traversal, most - reserve)
        found = 0 if is_small_enough(tilings[0]) else bisect.bisect_left(tilings, True, key=is_small_enough)
        for splits in _shared_out(sizing.chunk_grid, tilings[found:], resources.workers):
            peak = max(sizing.peak(flow, splits, traversal) for flow in flows)
            slots = min(most, peak + max(reserve, write_behind))
            if peak <= slots:
                yield Schedule(sizing.chunk_grid, True, pace, splits, traversal, slots, sizing.memory(pace, slots))


def _traversals(sizing: Sizing, slots: int) -> Iterator[tuple[Traversal, int]]:
    """Each with the slots that it keeps for chunks waiting to be written."""

    def overlapping(batch: int, diagonal: bool = False) -> tuple[Traversal, int]:
        ahead = min(max(1, _IN_FLIGHT // batch), slots // _SLOTS_PER_AHEAD)
        return Traversal(batch, ahead, diagonal), min(2 * batch + _IN_FLIGHT, slots // _SLOTS_PER_BEHIND)

    usual = min(sizing.batch, slots // _SLOTS_PER_BATCH)
    batch = max(1, usual, min(sizing.wide_batch, slots // _SLOTS_PER_WIDE_BATCH))
    yield overlapping(batch)
    if len(sizing.uncut) > 1:
        yield overlapping(batch, diagonal=True)
    # The leanest windows leave the most room for tiles. They must still keep the threads busy.
    narrow = min(batch, sizing.narrow_batch)
    if narrow < batch:
        yield overlapping(narrow)
    yield Traversal(narrow), 0


def _tilings(chunk_grid: ChunkGrid) -> list[Splits]:
    """Ever smaller tiles, kept square in units of each axis's halo. The major axis is cut last."""
    shape, reach = chunk_grid.shape, chunk_grid.step_reach
    across = [axis for axis in range(len(shape)) if reach[axis] and axis != chunk_grid.major]
    splits = [1] * len(shape)
    tilings = [tuple(splits)]
    while cuttable := [axis for axis in across if splits[axis] < shape[axis]]:
        axis = max(cuttable, key=lambda a: shape[a] / splits[a] / reach[a])
        width = math.ceil(shape[axis] / splits[axis])
        splits[axis] = math.ceil(shape[axis] / (width - 1))
        tilings.append(tuple(splits))
    return [*tilings, shape]


def _shared_out(chunk_grid: ChunkGrid, tilings: list[Splits], workers: int) -> Iterator[Splits]:
    """The largest of the tilings; on a cluster, also finer ones that give every worker a share."""
    if workers == 1 or not tilings:
        yield from tilings[:1]
        return
    outermost = chunk_grid.nesting[0]
    enough = next((k for k, splits in enumerate(tilings) if math.prod(splits) >= workers), len(tilings) - 1)
    for splits in dict.fromkeys(tilings[k] for k in (0, enough // 2, enough)):
        tiles = math.prod(splits)
        for factor in sorted({1, math.ceil(workers / tiles), workers // math.gcd(workers, tiles)}):
            pieces = min(splits[outermost] * factor, chunk_grid.shape[outermost])
            yield (*splits[:outermost], pieces, *splits[outermost + 1 :])


def moving_seconds(moved: Traffic, plan_inputs: PlanInputs) -> float:
    """The compute time that transfers take away, on all threads and workers."""
    cores = plan_inputs.resources.threads * plan_inputs.resources.workers
    return (moved.read + moved.written) * plan_inputs.chunking.grid_bytes / _MOVED_PER_CORE_SECOND / cores


def _cost(sizing: Sizing, schedule: Schedule) -> float:
    """Its seconds, with a handicap for what they leave out."""
    seconds = _busy_seconds(sizing, schedule) * schedule.idle_factor(sizing.plan_inputs.resources.workers)
    if schedule.tiles == 1 and not sizing.plan_inputs.clustered:
        return seconds
    return seconds * (_SPILLED_COST if schedule.pace.divides_steps else _TILED_COST)


def _ideal_seconds(sizing: Sizing, pace: Pace) -> float:
    """If the window could be of any size."""
    unbounded = Schedule(sizing.chunk_grid, True, pace, sizing.uncut, Traversal(1, ahead=1), slots=0, memory=0)
    return _busy_seconds(sizing, unbounded)


def _busy_seconds(sizing: Sizing, schedule: Schedule) -> float:
    plan_inputs, chunking = sizing.plan_inputs, sizing.chunking
    moved = traffic(sizing.work, schedule)
    cpu = grid_seconds(moved.compute, plan_inputs) + moving_seconds(moved, plan_inputs)
    disk = plan_inputs.disk_speed.seconds(moved.read * chunking.grid_bytes, moved.written * chunking.grid_bytes)
    disk += (moved.read + moved.written) * chunking.count * _FILE_SECONDS
    disk *= plan_inputs.resources.workers_per_host / plan_inputs.resources.workers
    return overlapped(cpu, disk) if schedule.traversal.ahead else cpu + disk
