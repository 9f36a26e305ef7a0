"""The answer to a problem."""

import warnings
from typing import Any

import numpy as np

from bigdp.errors import InputError, StoreError
from bigdp.model.problem import TracedProblem
from bigdp.results.interpolate import Interpolator
from bigdp.results.nodes import Nodes
from bigdp.results.states import Blend, States, blend, checked_time
from bigdp.results.values import Values
from bigdp.store.reader import Answer


class Result:
    def __init__(self, answer: Answer, problem: TracedProblem | None) -> None:
        if not answer.frames:
            raise StoreError(f"{answer.path} is unfinished and holds no values yet; run its solve again to resume it.")
        if not answer.finished:
            warnings.warn(f"{answer.path} is unfinished; run its solve again to resume it.", stacklevel=3)
        self._answer, self._problem, self._nodes = answer, problem, Nodes(answer)
        self.grid, self.steps, self.converged = self._nodes.grid, answer.mark.steps, answer.mark.converged
        self.times = None if answer.times is None else np.array(answer.times)
        self.finished, self.error_bound = answer.finished, answer.mark.details.get("error_bound")
        self.values = Values(self._nodes, None if answer.times is None else answer.frames)
        self._interpolator = Interpolator(self.grid, self._nodes.take)

    def value(self, states: Any, time: float | None = None, *, outside: str = "error") -> Any:
        given = States(self.grid, states, outside)
        return given.shaped(self._interpolator.value(given.points, self._blend(time)))

    def gradient(self, states: Any, time: float | None = None, *, outside: str = "error") -> np.ndarray:
        given = States(self.grid, states, outside)
        return given.shaped(self._interpolator.gradient(given.points, self._blend(time)))

    def _blend(self, time: float | None) -> Blend:
        times = self._answer.times
        if times is None:
            if time is not None:
                raise InputError(f"time is {time!r}, but this result has no times; leave it out.")
            return [(0, 1.0)]
        return blend(times, times[-1] if time is None else checked_time(times, time))
