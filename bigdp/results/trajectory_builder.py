"""Choosing what steers a path, and holding the path to what the value promises."""

import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np

from bigdp.model.reachability import TracedReachability
from bigdp.model.time_to_reach import TracedTimeToReach
from bigdp.results.feedback import FeedbackPolicy
from bigdp.results.refine import as_tube, with_more_times
from bigdp.results.source import Source
from bigdp.results.trajectory import Simulation, Trajectory

_LATE = 1.05


class TrajectoryBuilder:
    def __init__(self, source: Source, steering: FeedbackPolicy) -> None:
        self._source, self._steering = source, steering
        self._tube: FeedbackPolicy | None = None

    def path(self, start: np.ndarray, duration: float | None, refine: bool, **options: Any) -> Trajectory:
        """`options` are those of Simulation."""
        steering, is_filtered = self._steering, options["nominal"] is not None
        is_left_alone = duration is None and not is_filtered and options["disturbance"] is None
        promised = float(steering.value(start[None], steering.times[-1])[0])
        # A steady tube's filter reads the horizon alone, so more times would not help it.
        guide = self._refined if refine and not (steering.is_nested and is_filtered) else steering
        path = Simulation(guide, **options).run(start, duration)
        is_timed = isinstance(steering.problem, TracedTimeToReach)
        if is_timed and refine and is_left_alone and (path.arrival is None or path.arrival > _LATE * promised):
            path = self._earlier(path, start, options)
        if (
            is_left_alone
            and steering.reaches
            and steering.is_tube
            and path.arrival is None
            and (is_timed or promised < 0)
        ):
            warnings.warn(
                f"The value promises that this start reaches the target, but its path did not (it ended by: "
                f"{path.reason}). {'Use' if is_timed else 'Keep more times, or use'} a finer or wider grid.",
                stacklevel=3,
            )
        return path

    @cached_property
    def _refined(self) -> FeedbackPolicy:
        problem = self._steering.problem
        return (isinstance(problem, TracedReachability) and with_more_times(self._source, problem)) or self._steering

    def _earlier(self, path: Trajectory, start: np.ndarray, options: dict[str, Any]) -> Trajectory:
        """This time-to-reach path, or the one that a tube gives if that arrives sooner."""
        problem, needed = self._steering.problem, float(path.times[-1])
        assert isinstance(problem, TracedTimeToReach)
        if needed > 0 and (self._tube is None or self._tube.times[-1] < needed):
            self._tube = None  # freed before the next is made
            self._tube = as_tube(self._source, problem, 2.0 ** math.ceil(math.log2(needed)))
        other = path if self._tube is None else Simulation(self._tube, **options).run(start, None)
        return other if other.arrival is not None and other.arrival < (path.arrival or math.inf) else path
