"""A time step as a list of stencil operations, and those gathered into the engine's stages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bigdp.chunking import Chunking
from bigdp.engine.stepping.workload import Read, Stage, Step
from bigdp.expr.graph import TIME, symbol
from bigdp.kernels.stencils.cost import seconds_per_node
from bigdp.kernels.stencils.fusion import Blocking, Earlier, Fusion, driver
from bigdp.kernels.stencils.kernel import Call, Kernel
from bigdp.kernels.stencils.stencil import Halo, Stencil
from bigdp.kernels.tables import END_TIME, SPAN
from bigdp.methods.reachability.half_precision import dither

DT = symbol("dt")  # the operation's span as a scalar, which no table takes in
ZERO_SCALAR = symbol("zero")  # a product with the constant would be folded away
FLOOR = symbol("floor")  # the least value that a tube can have, which `on_step` may lower
_SPAN_DIGITS = 12  # equal steps differ in their last bits, which would have their tables filled again

Origin = int | str  # the number of an earlier operation of the step, STATE, or a field's name


@dataclass(frozen=True)
class Operation:
    """One output of a stencil, over the whole grid. `when`, `end` and `length` are shares of the step."""

    stencil: Stencil
    sources: Mapping[str, Origin]  # of the stencil's inputs; a field is its own
    output: int = 0
    when: float = 0.0  # sets t
    end: float = 1.0  # sets END_TIME
    length: float = 1.0  # sets SPAN and DT
    scalars: Mapping[str, float] = field(default_factory=dict)

    @property
    def reads(self) -> list[tuple[Origin, Halo]]:
        return [(self.sources.get(name, name), halo) for name, halo in self.stencil.reads(self.output).items()]

    def call(self, kernel: Kernel, step: Step, time_sign: int, unit: int, number: int) -> Call:
        """`number` is its place in the step."""
        size = step.end - step.start
        times = {
            TIME.value: time_sign * (step.start + self.when * size),
            END_TIME.value: time_sign * (step.end if self.end == 1 else step.start + self.end * size),
            SPAN.value: float(f"{self.length * size:.{_SPAN_DIGITS}g}"),
        }
        scalars = {DT.value: self.length * size, ZERO_SCALAR.value: 0.0, **self.scalars}
        if FLOOR.value in scalars:
            scalars[FLOOR.value] = min(scalars[FLOOR.value], step.least_given)
        share = dither(step.number, number) if size else None  # the initial value is rounded to the nearest
        return kernel.call(self.output, times, [scalars[name] for name in self.stencil.scalars], unit, share)


@dataclass(frozen=True)
class FusedStage:
    """Operations that the engine sees as one stage. A single one needs no `fusion`."""

    first: int  # the number of its first operation, within the step
    operations: tuple[Operation, ...]
    stage: Stage
    fusion: Fusion | None

    def compile(self) -> None:
        if self.fusion is not None:
            driver(self.fusion)

    def call(self, kernels: Mapping[Stencil, Kernel], step: Step, time_sign: int) -> Call:
        unit = 1 if self.fusion is None else self.fusion.blocking.unit_nodes
        parts = [
            x.call(kernels[x.stencil], step, time_sign, unit, k) for k, x in enumerate(self.operations, self.first)
        ]
        return parts[0] if self.fusion is None else self.fusion.call(parts)


def fuse(operations: Sequence[Operation], chunking: Chunking) -> tuple[FusedStage, ...]:
    """As few stages as can be. Fusing changes no bit of the result."""
    blockings = list(Blocking.choices(chunking))
    reads = [operation.reads for operation in operations]
    stages: list[FusedStage] = []
    stage_of: dict[Origin, Origin] = {}  # by the number of its last operation
    first = 0
    while first < len(operations):
        runs = {blocking: _longest_run(reads, first, blocking) for blocking in blockings}
        blocking, own = max(runs.items(), key=lambda run: len(run[1]), default=(None, range(first, first + 1)))
        outside = {number: [(stage_of.get(x, x), halo) for x, halo in reads[number] if x not in own] for number in own}
        seconds = sum(seconds_per_node(operations[number].stencil, in_cache=number > first) for number in own)
        if blocking is None or len(own) == 1:
            stage, fusion = Stage(tuple(Read(*read) for read in outside[first]), seconds), None
        else:
            halos = _widest([read for number in own for read in outside[number]])
            stage = Stage(tuple(Read(*read) for read in halos.items()), seconds, blocking.blocks)
            places = {source: place for place, source in enumerate(halos)}
            inner: dict[Origin, Earlier] = {number: Earlier(number - first) for number in own}
            wiring = [tuple(inner.get(x) or places[stage_of.get(x, x)] for x, _ in reads[number]) for number in own]
            fusion = Fusion(blocking, tuple(wiring))
        stage_of[own[-1]] = len(stages)
        stages.append(FusedStage(first, tuple(operations[own.start : own.stop]), stage, fusion))
        first = own.stop
    return tuple(stages)


def _longest_run(reads: Sequence[list[tuple[Origin, Halo]]], first: int, blocking: Blocking) -> range:
    """The most operations from `first` on that can share a block.

    Each must find its neighbours in the block, the outputs that wait for a reader must fit in the scratch memory, and
    only the last output may be read from outside.
    """
    last_reader = {source: number for number, own in enumerate(reads) for source, _ in own}
    longest, waiting = range(first, first + 1), {first}
    for last in range(first + 1, len(reads)):
        leaves_block = any(x in waiting and any(halo[: blocking.axis]) for x, halo in reads[last])
        if leaves_block or len(waiting) > blocking.most_buffers:
            break
        waiting = {number for number in waiting if last_reader.get(number) != last} | {last}
        if len(waiting) == 1:
            longest = range(first, last + 1)
    return longest


def _widest(reads: Sequence[tuple[Origin, Halo]]) -> dict[Origin, Halo]:
    halos: dict[Origin, Halo] = {}
    for source, halo in reads:
        halos[source] = tuple(map(max, halo, halos.get(source, halo)))
    return halos
