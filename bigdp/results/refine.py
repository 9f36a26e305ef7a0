"""A better guide for a path, from solving a small problem again in RAM as a tube with many kept times.

Blending two far-apart kept times is a poor guide: deep inside a tube the later one is flat, and the earlier one knows
nothing of what is in the way. So is a time to reach where it jumps, as the grid smears the jump: a car that can only
just miss the target is led round it for ever. A tube's value has no jumps.
"""

from dataclasses import replace

import numpy as np

from bigdp.engine.context import RunContext
from bigdp.engine.plan import PlanInputs
from bigdp.engine.progress import Progress
from bigdp.engine.resources import local_resources
from bigdp.engine.watch import Watch
from bigdp.errors import InputError
from bigdp.methods.choose import method_for
from bigdp.model.reachability import TracedReachability, start_and_postprocess
from bigdp.model.schemes import SCHEMES
from bigdp.model.time_to_reach import TracedTimeToReach
from bigdp.results.feedback import FeedbackPolicy
from bigdp.results.nodes import Nodes
from bigdp.results.source import Source

ENOUGH_TIMES = 16  # no gap between kept times should pass the horizon divided by this
MAX_BYTES = 2**29
MAX_NODE_STEPS = 10**10
_FEWEST, _MOST = 8, 48
_TUBE = {"goal": "reach", "tube": True, "direction": "backward", "scheme": "eno2", "cfl": 0.75, "tolerance": None}


def with_more_times(source: Source, problem: TracedReachability) -> FeedbackPolicy | None:
    """None if the kept times are close enough already, or if solving again would cost too much."""
    assert source.times is not None
    horizon, widest = source.times[-1], np.diff(source.times, prepend=0).max()
    if widest <= 1.001 * horizon * max(1 / ENOUGH_TIMES, 1.5 / max(1, _room_for_times(source))):
        return None
    return _solved(source, problem, horizon)


def as_tube(source: Source, problem: TracedTimeToReach, horizon: float) -> FeedbackPolicy | None:
    """None if solving it would cost too much."""
    if min(problem.grid.shape) <= SCHEMES["eno2"].halo:
        return None
    start, postprocess = start_and_postprocess(problem.fields, tube=True)
    tube = TracedReachability(
        kind="reachability", name=problem.name, grid=problem.grid, dtype=problem.dtype, times=(horizon,),
        settings=_TUBE | {"dtype": problem.dtype}, fields=problem.fields, system=problem.system, game=problem.game,
        start=start, postprocess=postprocess,
    )  # fmt: skip
    return _solved(source, tube, horizon)


def _room_for_times(source: Source) -> int:
    return min(_MOST, MAX_BYTES // source.answer.header.chunking.grid_bytes - 2)


def _solved(source: Source, problem: TracedReachability, horizon: float) -> FeedbackPolicy | None:
    if (count := _room_for_times(source)) < _FEWEST:
        return None
    # Closer together at short durations, for a horizon that is much longer than needed.
    problem = replace(problem, times=tuple((horizon * np.linspace(0, 1, count + 1)[1:] ** 1.5).tolist()))
    method, header = method_for(problem), source.answer.header
    try:
        plan = method.plan(PlanInputs(header.chunking, local_resources(None, None), False, False, None))
    except InputError:  # too little free memory
        return None
    if plan.streamed or plan.steps * plan.nodes > MAX_NODE_STEPS:
        return None
    job = RunContext(header, problem.times, None, Watch(), Progress())
    method.run(plan, job)
    return FeedbackPolicy(problem, Nodes(job.answer_in_memory()), problem.times, source.surfaces)
