"""An answer together with what is known of its problem: what queries, exports and figures all start from."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bigdp.errors import InputError
from bigdp.model import checks
from bigdp.model.problem import TracedProblem
from bigdp.results.nodes import Nodes, Selection
from bigdp.results.problem_fields import ProblemFields
from bigdp.results.section import Section
from bigdp.results.states import Blend, blend, checked_time
from bigdp.store.reader import Answer


class Source:
    def __init__(self, answer: Answer, problem: TracedProblem | None) -> None:
        self.answer, self.problem, self.nodes = answer, problem, Nodes(answer)
        self.grid, self.times, description = self.nodes.grid, answer.times, answer.header.description
        self.kind, self.name, self.settings = description["kind"], description["name"], description["settings"]

    @cached_property
    def surfaces(self) -> ProblemFields:
        return ProblemFields(self.answer, self.problem)

    def time(self, time: Any) -> float:
        """The time that a caller means: by default the last. It is 0 where the answer has no times."""
        if self.times is None:
            if time is not None:
                raise InputError(f"time is {checks.shown(time)}, but {self.title} has no times; leave it out.")
            return 0.0
        if time is None:
            self.require_finished("time")
            return self.times[-1]
        return checked_time(self.times, time)

    def blend(self, time: Any) -> Blend:
        return blend(self.times or (0.0,), self.time(time))

    def read(self, section: Section, time: Any) -> np.ndarray:
        frames = self.blend(time)

        def reader(selections: Sequence[Selection]) -> np.ndarray:
            if len(frames) == 1:
                return self.nodes.read(frames[0][0], selections)
            before, after = (self.nodes.read(frame, selections) * weight for frame, weight in frames)
            return before + after

        return section.read(reader, self.nodes.dtype)

    @property
    def title(self) -> str:
        """What the values are, in a few words."""
        if self.kind != "reachability":
            return self.kind.replace("_", " ")
        return f"{self.settings['direction']} {self.settings['goal']} {'tube' if self.settings['tube'] else 'set'}"

    @property
    def caveat(self) -> str:
        """Why the values are not the final ones, if they are not."""
        if not self.answer.finished:
            return "unfinished" + (f": solved only up to time {self.times[-1]:g}" if self.times else "")
        return "not converged" if self.times is None and not self.answer.mark.converged else ""

    def require_finished(self, argument: str) -> None:
        if not self.answer.finished and self.times:
            raise InputError(
                f"{self.answer.path} is {self.caveat}, so {argument} has no default. Give it, or run the solve again "
                "to resume it."
            )

    def warn_if_unfinished(self, stacklevel: int) -> None:
        if not self.answer.finished:
            message = f"{self.answer.path} is {self.caveat}. Run the solve again to resume it."
            warnings.warn(message, stacklevel=stacklevel + 1)
