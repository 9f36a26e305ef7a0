"""Which stages one pass runs, and what each of them reads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bigdp.engine.stepping.chunk_grid import ChunkGrid, Reach
from bigdp.engine.stepping.workload import STATE, Stage, Step, Update, Workload
from bigdp.kernels.kernel import Call

Layer = int | str  # a grid of values: a stage's output, by its position in the pass, or an input, by name


class Run(NamedTuple):
    """Consecutive stages of one step."""

    phase: int
    numbers: range


@dataclass(frozen=True)
class Span:
    """The stages of one pass: the initial value if it `starts` the solve, then whole steps or one part of a step."""

    runs: tuple[Run, ...]
    starts: bool = False

    @staticmethod
    def of_steps(work: Workload, first: int, count: int, starts: bool = False) -> "Span":
        """`count` whole steps, from step number `first`."""
        phases = [number % len(work.cycle) for number in range(first, first + count)]
        return Span(tuple(Run(phase, range(len(work.cycle[phase]))) for phase in phases), starts)


START = Span((), starts=True)


class Link(NamedTuple):
    """One read of a stage, within a pass."""

    layer: Layer
    reach: Reach


def partial_name(number: int) -> str:
    """The name of a stage's output while it waits on disk for a later pass of its step."""
    return f"stage{number + 1}"


class Dataflow:
    """The graph of a pass. Its stages are known by their positions in it."""

    def __init__(self, work: Workload, chunk_grid: ChunkGrid, span: Span) -> None:
        self.chunk_grid, self.span = chunk_grid, span
        self.stages: list[Stage] = []
        self.links: list[tuple[Link, ...]] = []
        self.outputs: dict[str, int] = {}  # what the pass leaves behind, and the position that makes it
        self.step_ends: list[int] = []  # the positions that give a step's new value
        if span.starts:
            self.outputs[STATE] = self._append(work.start, {})
        for run in span.runs:
            self._append_run(work.cycle[run.phase], run.numbers)

    def _append(self, stage: Stage, layers: dict[Layer, Layer]) -> int:
        links = (Link(layers.get(x.source, x.source), self.chunk_grid.reach(x.halo)) for x in stage.reads)
        self.stages.append(stage)
        self.links.append(tuple(links))
        return len(self.stages) - 1

    def _append_run(self, stages: tuple[Stage, ...], numbers: range) -> None:
        layers: dict[Layer, Layer] = {number: partial_name(number) for number in range(numbers.start)}
        layers.update(self.outputs.items())
        positions = {}
        for number in numbers:
            layers[number] = positions[number] = self._append(stages[number], layers)
        if numbers.stop == len(stages):
            self.outputs[STATE] = positions[numbers[-1]]
            self.step_ends.append(self.outputs[STATE])
        read_later = {read.source for stage in stages[numbers.stop :] for read in stage.reads}
        self.outputs |= {partial_name(number): positions[number] for number in numbers if number in read_later}

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(x.layer for links in self.links for x in links if isinstance(x.layer, str)))

    @cached_property
    def pattern(self) -> tuple[Any, ...]:
        """Equal for two passes that move through the chunks alike."""
        return tuple(self.links), tuple(self.outputs.values())

    def demand(self, wanted: np.ndarray, combine: Callable[..., Any]) -> dict[Layer, np.ndarray]:
        """Carry a mark on each chunk of the outputs back to the chunks of every layer that it is made from.

        With a tile's mask and `logical_or`, that gives what the tile needs. Layers that lead to no output are left out.
        """
        marks: dict[Layer, np.ndarray] = dict.fromkeys(self.outputs.values(), wanted)
        for position in reversed(range(len(self.links))):
            if position not in marks:
                continue
            for layer, reach in self.links[position]:
                spread = self.chunk_grid.spread(marks[position], reach, combine)
                marks[layer] = combine(marks[layer], spread) if layer in marks else spread
        return marks


@dataclass(frozen=True)
class Arithmetic:
    """What the stages of a pass compute. There is one of `steps` for each of the span's runs."""

    update: Update
    span: Span
    steps: Sequence[Step]

    def _stages(self) -> list[tuple[Step, int]]:
        return [(step, number) for step, run in zip(self.steps, self.span.runs) for number in run.numbers]

    def calls(self) -> list[Call]:
        start = [self.update.start_call()] if self.span.starts else []
        return start + [self.update.call(step, number) for step, number in self._stages()]

    def failure(self, position: int, node: tuple[int, ...]) -> Exception:
        if self.span.starts and position == 0:
            return self.update.start_failure(node)
        return self.update.failure(*self._stages()[position - self.span.starts], node)
