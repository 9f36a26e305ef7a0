"""Whether the longest times are true, or come from the scatter of a sweep's jumps or of a long march's shifts.

Scatter finds in the end any target that nothing shields from it, so a state with no path can get a long finite time.
A true time falls by a second for each second along the optimal path, and such a one does not.
"""

import numpy as np

from bigdp.errors import warn
from bigdp.expr.graph import Expr
from bigdp.model.nodes import sample_nodes
from bigdp.problems.problem import TracedProblem
from bigdp.problems.time_to_reach import EIKONAL, MARCH, TracedTimeToReach
from bigdp.results.control.feedback import FeedbackPolicy
from bigdp.results.control.rollout import Move, Rollout
from bigdp.results.read.chunk_table import MAPPED_BYTES
from bigdp.results.read.interpolate import State, at_points
from bigdp.results.read.solved import Solved
from bigdp.store.reader import Answer

_SAMPLED_NODES = 512
_PATHS = 16  # from the sampled nodes with the longest times
_CROSSINGS = 8  # of the grid: how far a path is followed
_MOST_STEPS = 2000
_LATE, _FEW = 2 / 3, 0.03  # shares of a march's duration, and of the nodes that it reached
_LEAST_PACE = 0.5  # the fall in a true time for each second of its path, with room for the grid's error


def warn_of_false_times(answer: Answer, problem: TracedProblem, spare_memory: int) -> None:
    """Nothing is checked if reading the answer could take more than the spare memory."""
    if not isinstance(problem, TracedTimeToReach) or not answer.mark.converged:
        return
    has_crept = answer.mark.details.get("front", {}).get("creeps")
    is_march = problem.settings.scheme == MARCH
    is_brief = is_march and answer.mark.steps <= _CROSSINGS * max(problem.grid.shape)
    can_scatter = problem.grid.ndim > 1 and problem.settings.scheme != EIKONAL and not is_brief
    if not (can_scatter or has_crept) or spare_memory < min(answer.header.chunking.grid_bytes, MAPPED_BYTES):
        return
    solved = Solved(answer, problem)
    if has_crept:
        _warn_of_slow_front(solved)
        return
    policy = FeedbackPolicy(problem, solved.history)
    starts = _slowest_states(policy)
    stalled = _stalled(policy, starts)
    if 2 * len(stalled) > len(starts):
        state = ", ".join(f"{name}={x:.4g}" for name, x in zip(problem.grid.names, stalled[0]))
        remedy = "Set a horizon" if is_march else "Use scheme='march' with a target a few cells wide, or set a horizon"
        warn(
            f"The longest times are doubtful: paths that follow them make little progress, as from {state}. Scheme "
            f"{problem.settings.scheme!r} gives finite times to some states that cannot reach the target. {remedy}."
        )


def _warn_of_slow_front(solved: Solved) -> None:
    """A march has taken its front for creep. Creep takes in few nodes, so one that took in more may have been real."""
    duration = solved.answer.mark.details["duration"]
    times = solved.nodes.take(0, sample_nodes(solved.grid, 8 * _SAMPLED_NODES))
    times = times[np.isfinite(times)]
    if np.sum(times > duration * _LATE) > _FEW * len(times):
        warn(
            f"The march gave up on a slow front at time {duration:.4g}, so some states may be reachable though their "
            "times are inf. Set a horizon, up to which the front is followed."
        )


def _slowest_states(policy: FeedbackPolicy) -> np.ndarray:
    grid = policy.grid
    states = grid.lower + sample_nodes(grid, _SAMPLED_NODES).T * grid.spacing
    times = at_points(policy.history, "value", states)[:, 0]
    reaching = np.flatnonzero(np.isfinite(times) & (times > 0))
    return states[reaching[np.argsort(-times[reaching])[:_PATHS]]]


def _stalled(policy: FeedbackPolicy, starts: np.ndarray) -> np.ndarray:
    """The starts whose times hardly fall along their paths. A path that leaves the finite times tells nothing."""

    def steer(state: State, left: Expr) -> Move:
        control, disturbance = policy.play(state, 0, left)
        return Move(control, disturbance, policy.motion.step_for(1, state, left, left))

    grid = policy.grid
    held = [axis for axis in range(grid.ndim) if not grid.wraps[axis]]
    rollout = Rollout(policy.motion, steer, held=held, is_rough=True)  # so that a changed parameter compiles nothing
    promised = at_points(policy.history, "value", starts)[:, 0]
    ends = rollout.start(starts, promised)
    for _ in range(min(_CROSSINGS * max(grid.shape), _MOST_STEPS)):
        if (np.minimum(ends.left, ends.reached) > 0).any():
            ends = rollout.step(ends)
    times = at_points(policy.history, "value", ends.states.T)[:, 0]
    is_slow = promised - times < _LEAST_PACE * (promised - ends.left)
    return starts[is_slow & np.isfinite(times) & (ends.blocked <= 0) & (ends.reached > 0)]
