"""What both planners work from: the sizes of batches, windows and bookkeeping for one workload on one machine."""

import math
from collections.abc import Iterable, Set

from bigdp.engine.buffer_pool import pool_bytes
from bigdp.engine.plan import PlanInputs
from bigdp.engine.stepping.chunk_grid import ChunkGrid
from bigdp.engine.stepping.dataflow import Dataflow, Span
from bigdp.engine.stepping.schedule import Pace
from bigdp.engine.stepping.wavefront import Traversal, Wavefront
from bigdp.engine.stepping.workload import Workload
from bigdp.engine.thread_pool import least_batch
from bigdp.machine import this_machine

_STEPS_PER_PASS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32)
_MOST_STAGES = 128  # in a pass of several steps; by then its transfers are a small part of its time
_BATCH_NODES = 2**19  # for each thread; below this, the wait at the end of a batch shows
_WIDE_BATCH_NODES = 2**22  # for each thread; chunks in one batch share their neighbours while those are in the cache
_WIDE_BATCH_SHARE = 1 / 24  # of the grid, at most, since each stage's window grows by a batch
_BLOCKS_PER_THREAD = 4  # in a batch of a stage that splits only into whole blocks
_BOOKKEEPING = 150  # bytes for each chunk of each layer of a wavefront


def grid_seconds(seconds_per_node: float, plan_inputs: PlanInputs) -> float:
    """For the whole grid, on all threads and workers."""
    resources = plan_inputs.resources
    return seconds_per_node * math.prod(plan_inputs.chunking.shape) / resources.threads / resources.workers


class Sizing:
    """The measures of one solve's possible schedules.

    Batches are in chunks. `batch` is the usual one, `narrow_batch` the least that keeps every thread busy, and
    `wide_batch` the best for the cache where there is room.
    """

    def __init__(self, work: Workload, plan_inputs: PlanInputs) -> None:
        self.work = work
        self.plan_inputs = plan_inputs
        self.chunking = plan_inputs.chunking
        self.threads = plan_inputs.resources.threads
        self.chunk_grid = ChunkGrid.of(self.chunking, work)
        self.uncut = (1,) * len(self.chunk_grid.shape)  # the splits that give one tile
        self.phases = range(len(work.cycle))
        count, nodes = self.chunking.count, self.chunking.nodes
        for_blocks = math.ceil(self.threads * _BLOCKS_PER_THREAD / work.fewest_blocks) if work.fewest_blocks else 1
        self.batch = min(count, max(for_blocks, math.ceil(self.threads * _BATCH_NODES / nodes)))
        self.narrow_batch = min(self.batch, max(for_blocks, least_batch(nodes, self.threads)))
        widest = min(int(count * _WIDE_BATCH_SHARE), self.threads * _WIDE_BATCH_NODES // nodes)
        self.wide_batch = max(self.batch, widest)
        self._peaks: dict[tuple[object, ...], int] = {}

    def step_choices(self) -> list[int]:
        """For the steps in a pass, which ends at a kept time and must not outlast the time between checkpoints."""
        within_interval = self.plan_inputs.longest_pass / grid_seconds(self.work.step_seconds, self.plan_inputs)
        most = int(min(max(self.work.steps), _MOST_STAGES / self.work.most_stages, within_interval))
        return sorted({min(steps, max(1, most)) for steps in _STEPS_PER_PASS})

    def overhead(self, pace: Pace) -> int:
        """Memory besides the pool. A wavefront is kept for each phase, and one more while it is made."""
        work = self.work
        stages = 1 + pace.stages  # with the initial value
        if work.tracker:
            stages += 1 + pace.steps
        layers = stages + 1 + len(work.carried) + len(work.step_fields)
        bookkeeping = (len(work.cycle) + 1) * layers * self.chunking.count * _BOOKKEEPING
        scratch = self.threads * work.thread_bytes + this_machine().io_threads_for(self.threads) * work.reading_bytes
        return work.fixed_bytes + stages * work.stage_bytes + scratch + bookkeeping

    def memory(self, pace: Pace, slots: int) -> int:
        return pool_bytes(self.chunking, slots) + self.overhead(pace)

    def flows(self, spans: Iterable[Span]) -> list[Dataflow]:
        """One for each way of moving through the chunks."""
        flows = (Dataflow(self.work, self.chunk_grid, span) for span in spans)
        return list({flow.pattern: flow for flow in flows}.values())

    def peak(self, flow: Dataflow, splits: tuple[int, ...], traversal: Traversal, held: Set[str] = frozenset()) -> int:
        """The slots that the heaviest tile takes."""
        key = flow.pattern, splits, traversal, held
        if key not in self._peaks:
            tile = self.chunk_grid.heaviest_tile(splits, max(1, len(flow.span.runs)))
            self._peaks[key] = Wavefront(flow, tile, traversal, held).peak
        return self._peaks[key]
