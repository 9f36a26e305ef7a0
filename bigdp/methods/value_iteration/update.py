"""The backup of one chunk."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bigdp.chunking import Chunking
from bigdp.engine.sweeps.work import Visit
from bigdp.errors import NumericalError
from bigdp.kernels.sweeps.backup import BestNest, PartialNest, SurveyNest
from bigdp.kernels.sweeps.nest import Inputs, Kernel
from bigdp.kernels.sweeps.program import Program
from bigdp.methods.value_iteration.bellman import programs
from bigdp.methods.value_iteration.diagnosis import check_states
from bigdp.model.value_iteration import TracedValueIteration


@dataclass
class Backup:
    problem: TracedValueIteration
    chunking: Chunking

    def __reduce__(self) -> tuple[Any, ...]:
        return Backup, (self.problem, self.chunking)

    @cached_property
    def programs(self) -> tuple[Program, Program]:
        return programs(self.problem, self.chunking)

    def prepare(self) -> None:
        backup, survey = self.programs
        self._inputs = Inputs(backup)
        self._best, self._survey = Kernel(BestNest(backup), self._inputs), Kernel(SurveyNest(survey), Inputs(survey))

    @cached_property
    def _partial(self) -> Kernel:
        return Kernel(PartialNest(self.programs[0]), self._inputs)

    def survey(self, chunk: int) -> np.ndarray:
        marks = np.zeros(self.chunking.count)
        if fault := int(self._survey((0, 0, 0, marks), chunk)):
            node = self._node(chunk, fault - 1)
            check_states(self.problem, np.array([node]))
            raise self._not_finite("A probability, reward or next state", node)
        return np.flatnonzero(marks)

    def kernel(self) -> tuple[int, int, int]:
        return *self._best.addresses, 0

    def sweep_far(self, chunk: int, visit: Visit, old: np.ndarray, new: np.ndarray, spare: list[np.ndarray]) -> float:
        """The expectation is a sum, so it can be gathered a few chunks at a time, for as many actions as fit."""
        best, buffers = self.chunking.view(chunk, new), np.array([buffer.ctypes.data for buffer in spare])
        best[...], count = -np.inf, len(self.problem.actions)
        for start in range(0, count, len(spare)):
            sums = [self.chunking.view(chunk, buffer) for buffer in spare[: count - start]]
            for values in sums:
                values[...] = 0
            for turn, addresses in enumerate(visit()):
                self._partial((addresses, 0, 0, buffers, start, start + len(sums), turn == 0), chunk)
            for values in sums:
                np.maximum(best, values, out=best)
        difference = np.subtract(best, self.chunking.view(chunk, old), out=sums[0])
        change = float(np.abs(difference, out=difference).max())
        self.check(chunk, new, change)
        return change

    def check(self, chunk: int, new: np.ndarray, change: float) -> None:
        if not math.isfinite(change):
            first = int(np.argmin(np.isfinite(self.chunking.view(chunk, new))))
            raise self._not_finite("The value", self._node(chunk, first))

    def _node(self, chunk: int, number: int) -> list[int]:
        local = np.unravel_index(number, self.chunking.chunk)
        return [part.start + int(k) for part, k in zip(self.chunking.box(chunk), local)]

    def _not_finite(self, what: str, node: list[int]) -> NumericalError:
        return NumericalError(
            f"{what} is NaN or infinite at the state {self.problem.grid.state_text(node)}. Every state needs an action "
            "with a finite reward; if the rewards are huge, scale them down or use dtype='float64'."
        )
