"""The arithmetic of a reachability solve: the initial value, and one Runge-Kutta stage."""

from bigdp.chunking import Chunking
from bigdp.engine.stepping.workload import STATE, Read, Stage, Step
from bigdp.errors import NumericalError
from bigdp.kernels.cost import seconds_per_node
from bigdp.kernels.kernel import Call, Kernel, compiled
from bigdp.kernels.phases import running_sum
from bigdp.kernels.stencil import Stencil
from bigdp.kernels.symbols import CENTRE, VALUE, tap
from bigdp.kernels.tables import END_TIME
from bigdp.model.reachability import RATE, TracedReachability
from bigdp.model.schemes import SCHEMES
from bigdp.symbolic.expr import TIME, Expr, substitute, summands, symbol, symbols

_BASE, _DT, _KEEP = symbol("previous"), symbol("dt"), symbol("keep")
_ZERO = symbol("zero")  # a product with the constant would be folded away


def rate_of_change(problem: TracedReachability) -> Expr:
    """The Lax-Friedrichs dV/dtau, in terms of a node's neighbours. An axis on which nothing moves needs none."""
    scheme, grid = SCHEMES[problem.settings.scheme], problem.grid
    offsets = range(-scheme.halo, scheme.halo + 1)
    slopes, dissipation = {}, []
    for axis, (slope, speed, spacing) in enumerate(zip(symbols("p", grid.ndim), problem.game.speeds, grid.spacing)):
        both, gap = scheme.derivatives([tap(axis, k) for k in offsets], spacing)
        slopes[slope] = both * (0.5 / spacing)
        dissipation.append(gap * (speed * (0.5 / spacing)))
    rate = running_sum([*dissipation, *substitute(summands(problem.game.hamiltonian), slopes)]) + problem.source
    return substitute([problem.rate_rule], {RATE: rate})[0]


class ReachabilityUpdate:
    """`fields` are the expressions for the fields that are not read as arrays."""

    def __init__(self, problem: TracedReachability, chunking: Chunking, fields: dict[str, Expr]) -> None:
        self._grid, self._sign = problem.grid, problem.settings.time_sign
        self._stages = SCHEMES[problem.settings.scheme].stages
        self._kernels: tuple[Kernel, Kernel] | None = None

        def arrays_in(expression: Expr) -> tuple[str, ...]:
            return tuple(name for name in problem.fields if name in expression.symbols and name not in fields)

        start = substitute([problem.start], {symbol(name): field for name, field in fields.items()})
        self.start = Stencil(self._grid, chunking, substitute(start, {TIME: 0}), arrays_in(problem.start))
        outputs = self._outputs(problem, fields)
        change = None if problem.settings.tolerance is None else abs(outputs[-1] - _BASE)
        inputs = (VALUE, _BASE.value, *arrays_in(problem.postprocess))
        scalars = (_DT.value, _KEEP.value, _ZERO.value)
        self.step = Stencil(self._grid, chunking, outputs, inputs, scalars, change)

    def _outputs(self, problem: TracedReachability, fields: dict[str, Expr]) -> tuple[Expr, ...]:
        """For the first stage, any in between, and the last. Fields are taken at the end of the step, which a
        last stage's own time need not be."""
        euler = CENTRE + rate_of_change(problem) * _DT
        blended = euler + (_BASE - euler) * _KEEP
        stepped = blended if len(self._stages) > 1 else euler
        at_end = {symbol(name): substitute([field], {TIME: END_TIME})[0] for name, field in fields.items()}
        ruled = substitute([problem.postprocess], {**at_end, TIME: END_TIME, symbol("stepped"): stepped})[0]
        last = ruled + stepped * _ZERO  # NaN if the step overflowed, which the rule's min or max could hide
        return (*(euler, blended)[: len(self._stages) - 1], last)

    def start_stage(self) -> Stage:
        return Stage(tuple(Read(*read) for read in self.start.reads().items()), seconds_per_node(self.start))

    def step_stages(self) -> tuple[Stage, ...]:
        """Each takes its derivatives from the one before."""
        stages, seconds = [], seconds_per_node(self.step)
        for number in range(len(self._stages)):
            sources: dict[str, int | str] = {VALUE: number - 1 if number else STATE, _BASE.value: STATE}
            reads = self.step.reads(self._output(number))
            stages.append(Stage(tuple(Read(sources.get(name, name), halo) for name, halo in reads.items()), seconds))
        return tuple(stages)

    def _output(self, stage_number: int) -> int:
        return len(self.step.outputs) - 1 if stage_number == len(self._stages) - 1 else min(stage_number, 1)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_kernels": None}

    def compile(self) -> None:
        self._kernels = compiled(self.start), compiled(self.step)

    def start_call(self) -> Call:
        assert self._kernels is not None
        return self._kernels[0].call(0, {})

    def call(self, step: Step, stage_number: int) -> Call:
        assert self._kernels is not None
        own, size = self._stages[stage_number], step.end - step.start
        times = {TIME.value: self._sign * (step.start + own.when * size), END_TIME.value: self._sign * step.end}
        return self._kernels[1].call(self._output(stage_number), times, (own.length * size, own.keep, 0.0))

    def start_failure(self, node: tuple[int, ...]) -> Exception:
        return NumericalError(
            f"The initial value is NaN or infinite at time t=0, state ({self._grid.state_text(node)}). The target, "
            "obstacle and warm start must be numbers at every node."
        )

    def failure(self, step: Step, stage_number: int, node: tuple[int, ...]) -> Exception:
        return NumericalError(
            f"NaN or overflow appeared at time t={self._sign * step.end:.6g} (duration {step.end:.6g}), state "
            f"({self._grid.state_text(node)}). Check the dynamics, target and obstacle there; for very large values "
            "use dtype float64."
        )
