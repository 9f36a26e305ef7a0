"""More kept times for a path to follow, by solving a small problem again in RAM.

A path is steered by the value at the duration that it has left, and blending two far-apart kept times is a poor
stand-in for that: deep inside a tube the later one is flat, and the earlier one knows nothing of what is in the way.
"""

from dataclasses import replace

import numpy as np

from bigdp.engine.job import Job
from bigdp.engine.plan import Conditions
from bigdp.engine.progress import Progress
from bigdp.engine.resources import local_resources
from bigdp.engine.watch import Watch
from bigdp.errors import InputError
from bigdp.methods.choose import method_for
from bigdp.model.reachability import TracedReachability
from bigdp.store.reader import Answer

ENOUGH_TIMES = 16  # no gap between kept times should pass the horizon divided by this
MAX_BYTES = 2**29
MAX_NODE_STEPS = 10**10
_FEWEST, _MOST = 8, 48


def refined(answer: Answer, problem: TracedReachability) -> Answer | None:
    """None if the kept times are close enough already, or if solving again would cost too much."""
    assert answer.times is not None
    horizon, chunking = answer.times[-1], answer.header.chunking
    count = min(_MOST, MAX_BYTES // chunking.grid_bytes - 2)
    widest = np.diff(answer.times, prepend=0).max()
    if count < _FEWEST or answer.mark.steps * problem.grid.size > MAX_NODE_STEPS:
        return None
    if widest <= 1.001 * horizon * max(1 / ENOUGH_TIMES, 1.5 / count):
        return None
    # Closer together at short durations, for a horizon that is much longer than needed.
    times = tuple((horizon * np.linspace(0, 1, count + 1)[1:] ** 1.5).tolist())
    method = method_for(replace(problem, times=times))
    try:
        plan = method.plan(Conditions(chunking, local_resources(None, None), False, False, None))
    except InputError:  # too little free memory
        return None
    if plan.streamed:
        return None
    job = Job(answer.header, times, None, Watch(), Progress())
    method.run(plan, job)
    return job.answer_in_memory()
