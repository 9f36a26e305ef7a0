"""What a time-stepping method tells the engine."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from bigdp.engine.stepping.wavefront import STATE, Layer, Link
from bigdp.kernels.kernel import Call
from bigdp.model.fields import ArrayField

BASE = "base"  # the value before the step, when a pass starts in the middle of one


@dataclass(frozen=True)
class Step:
    start: float
    end: float
    tests_convergence: bool = True


Stage = tuple[Step, int] | None  # a step and the number of one of its stages; None makes the initial value


@dataclass(frozen=True)
class Workload:
    """The shape and cost of the work, for planning.

    The initial value reads `start_fields`. Each stage reads the one before it with a halo; later stages also read the
    value before the step, and the last reads `step_fields`.
    """

    wraps: tuple[bool, ...]
    halo: int
    stages: int
    start_fields: tuple[str, ...]
    step_fields: tuple[str, ...]
    steps: tuple[int, ...]  # up to each kept time from the one before
    stage_seconds: float  # per node, on one thread
    fixed_bytes: int  # tables, and reading fields
    stage_bytes: int  # tables for each stage of a pass
    tolerance: float | None  # stop once no value changes faster
    field_copies: int = 0  # grids that the fields take when a cluster needs them in the store

    def links(self, numbers: Sequence[int | None]) -> tuple[Link, ...]:
        """The links of a pass through these stages of a step; None is the initial value."""
        links: list[Link] = []
        base: Layer = BASE
        for position, number in enumerate(numbers):
            before: Layer = position - 1 if position else STATE
            base = before if number == 0 else base
            is_last = number == self.stages - 1
            fields = self.step_fields if is_last else (None,) * len(self.step_fields)
            uses_base = is_last or number != 0
            links.append(Link(None, self.start_fields) if number is None else
                         Link(before, (base if uses_base else None, *fields)))  # fmt: skip
        return tuple(links)


class Update(Protocol):
    """The arithmetic of the stages. It is pickled for a cluster's workers, so it holds no user code."""

    def compile(self) -> None: ...

    def call(self, stage: Stage) -> Call: ...

    def failure(self, stage: Stage, node: tuple[int, ...]) -> Exception:
        """The error for a value that is not finite."""


class Timeline(Protocol):
    def steps(self, frame: int, after: float) -> Iterator[Step]:
        """The steps from duration `after` to a kept time."""

    def fields(self, frame: int) -> Mapping[str, ArrayField]:
        """The arrays that hold on the way to a kept time."""
