"""The answer to a problem."""

import numpy as np

from bigdp.model.problem import TracedProblem
from bigdp.store.reader import Answer


class Result:
    def __init__(self, answer: Answer, problem: TracedProblem | None) -> None:
        self._answer, self._problem = answer, problem
        self.grid, self.steps, self.converged = answer.header.grid, answer.mark.steps, answer.mark.converged
        self.times = answer.times

    @property
    def values(self) -> np.ndarray:
        chunking = self._answer.header.chunking
        values = np.empty((self._answer.frames, *chunking.shape), chunking.dtype)
        for frame, index in np.ndindex(self._answer.frames, chunking.count):
            values[frame][chunking.box(index)] = self._answer.chunk(frame, index, True)
        return values[0] if self.times is None else values
