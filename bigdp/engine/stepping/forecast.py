"""The figures of a plan, worked out from its schedule."""

import math

import numpy as np

from bigdp.engine.plan import DiskSpeed, Plan, PlanInputs
from bigdp.engine.stepping.planner import (
    Schedule,
    Traffic,
    choose_schedule,
    idle_factor,
    moving_seconds,
    stage_seconds,
    traffic,
)
from bigdp.engine.stepping.workload import Workload
from bigdp.engine.thread_pool import pieces_per_chunk
from bigdp.engine.watch import checkpoint_interval

_STAGE_OVERHEAD_SECONDS = 2e-5


def plan_steps(work: Workload, plan_inputs: PlanInputs) -> Plan:
    schedule, chunking, resources = choose_schedule(work, plan_inputs), plan_inputs.chunking, plan_inputs.resources
    per_stage = stage_seconds(work, plan_inputs) * idle_factor(schedule, resources.workers) + _STAGE_OVERHEAD_SECONDS
    moved, grids = (_streamed if schedule.streamed else _resident)(work, schedule, plan_inputs)
    batch = schedule.traversal.batch
    small_files = 8 * sum(chunking.shape) + 16 * chunking.count * len(work.steps) + 2000 * (len(chunking.shape) + 6)
    return Plan(
        nodes=math.prod(chunking.shape),
        steps=sum(work.steps),
        memory=resources.baseline + schedule.memory,
        disk=math.ceil(grids * chunking.grid_bytes) + small_files,
        bytes_read=round(moved.read * chunking.grid_bytes),
        bytes_written=round(moved.written * chunking.grid_bytes),
        cpu_seconds=float((moved.computed + 0.5) * per_stage + schedule.streamed * moving_seconds(moved, plan_inputs)),
        streamed=schedule.streamed,
        threads=resources.threads,
        workers=resources.workers,
        parallel_tasks=batch * pieces_per_chunk(batch, chunking.nodes, resources.threads),
        chunks=chunking.count,
        chunk_shape=chunking.chunk,
        strategy=_in_words(work, schedule),
        schedule=schedule,
    )


def _resident(work: Workload, schedule: Schedule, plan_inputs: PlanInputs) -> tuple[Traffic, float]:
    """The traffic, and the most grids on disk. A checkpoint takes a second grid while the next is written."""
    step = stage_seconds(work, plan_inputs) * work.stages
    cost = DiskSpeed().seconds(0, plan_inputs.chunking.grid_bytes)
    interval = max(step, checkpoint_interval(plan_inputs.checkpoint_every, cost))
    checkpoints = [int(max(0, steps - 1) * step / interval) for steps in work.steps]
    may_checkpoint = [steps > 1 and 2 * steps * step > interval for steps in work.steps]
    grids = max(frame + 1 + may for frame, may in enumerate(may_checkpoint))
    return Traffic(0, sum(work.steps) * work.stages, len(work.steps) + sum(checkpoints)), grids


def _streamed(work: Workload, schedule: Schedule, plan_inputs: PlanInputs) -> tuple[Traffic, float]:
    grids: float = max(frame + 1 + (steps > schedule.steps) for frame, steps in enumerate(work.steps))
    if not schedule.steps:
        grids += 1 if plan_inputs.clustered else _lingering(schedule)
    return traffic(work, schedule), grids + plan_inputs.clustered * work.field_copies


def last_readers(schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """For each chunk: the tile that owns it, and the last that reads it in a pass of one stage."""
    owners = np.zeros(schedule.chunk_grid.shape, np.int64)
    for number, tile in enumerate(schedule.chunk_grid.tiles(schedule.splits)):
        owners[tuple(slice(part.start, part.stop) for part in tile)] = number
    return owners.ravel(), schedule.chunk_grid.spread(owners, np.maximum).ravel()


def _lingering(schedule: Schedule) -> float:
    """Part of a grid: chunks of a half-made step that are replaced, but still in the halo of a tile to come."""
    owners, readers = last_readers(schedule)
    return float(np.cumsum(np.bincount(owners) - np.bincount(readers)).max()) / len(owners)


def _in_words(work: Workload, schedule: Schedule) -> str:
    if not schedule.streamed:
        return "in RAM"
    stages, tiles = max(1, schedule.steps * work.stages), math.prod(schedule.splits)
    return (
        f"streamed from disk, {stages} stage{'s' * (stages > 1)} per pass, {tiles:,} tile{'s' * (tiles > 1)}, "
        f"a window of {schedule.slots:,} chunks"
    )
