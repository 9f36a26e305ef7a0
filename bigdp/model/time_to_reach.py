"""The minimum-time problem."""

from dataclasses import dataclass
from typing import Any

from bigdp.errors import InputError
from bigdp.model import checks
from bigdp.model.fields import Field, bind_field, check_field
from bigdp.model.fingerprint import field_digest, system_digests
from bigdp.model.game import Game, derive_game
from bigdp.model.grid import Grid
from bigdp.model.problem import Problem, TracedProblem, check_grid
from bigdp.model.settings import Settings
from bigdp.model.system import System, TracedSystem, check_system, trace_system
from bigdp.symbolic.expr import TIME, Expr, as_expr

SCHEMES = ("upwind", "lax_friedrichs")


@dataclass(frozen=True, kw_only=True)
class TimeToReachSettings(Settings):
    """The arguments of `TimeToReach` that are plain values."""

    scheme: str
    tolerance: float
    max_iterations: int
    dtype: str
    horizon: float | None = None


class TimeToReach(Problem):
    """The least time in which each state reaches the target against the worst disturbance; inf where it cannot.

    obstacle: a field; paths may not enter it.
    horizon: times past this are inf.
    tolerance: stop once the remaining error is this share of the time to cross the grid, and no time changes by this.
    max_iterations: give up, with a warning, after this many sweeps.
    scheme: "upwind", or "lax_friedrichs", which smears more.
    """

    def __init__(
        self, system: System, grid: Grid, target: Any, *, obstacle: Any = None, horizon: float | None = None,
        tolerance: float = 1e-4, max_iterations: int = 10_000, scheme: str = "upwind", dtype: Any = "float32",
    ) -> None:  # fmt: skip
        self.system = system
        self.grid = grid
        self.target = target
        self.obstacle = obstacle
        self.horizon = horizon
        self.tolerance = tolerance
        self.max_iterations = max_iterations
        self.scheme = scheme
        self.dtype = dtype
        self._check()

    def _check(self) -> None:
        check_system(self.system)
        check_grid(self.grid)
        self.horizon = None if self.horizon is None else checks.number(self.horizon, "horizon", above=0)
        self.tolerance = checks.number(self.tolerance, "tolerance", above=0)
        self.max_iterations = checks.whole(self.max_iterations, "max_iterations")
        self.scheme = checks.choice(self.scheme, "scheme", SCHEMES)
        self.dtype = checks.dtype(self.dtype)
        for name, field in self._given_fields().items():
            check_field(field, self.grid, name)

    def _given_fields(self) -> dict[str, Any]:
        return {"target": self.target} | ({} if self.obstacle is None else {"obstacle": self.obstacle})

    def traced(self) -> "TracedTimeToReach":
        self._check()
        system = trace_system(self.system, self.grid.ndim)
        fields = {name: bind_field(field, self.grid, name) for name, field in self._given_fields().items()}
        _refuse_time(system, fields)
        return TracedTimeToReach(
            kind="time_to_reach",
            name=system.name,
            grid=self.grid,
            dtype=self.dtype,
            times=None,
            settings=TimeToReachSettings.of(self),
            fields=fields,
            system=system,
            game=derive_game(system, self.grid, goal="reach"),
        )

    def __repr__(self) -> str:
        recorded = TimeToReachSettings.of(self).recorded()
        settings = ", ".join(f"{name}={checks.shown(value)}" for name, value in recorded.items())
        return f"TimeToReach({type(self.system).__name__}, shape={self.grid.shape}, {settings})"


@dataclass(frozen=True, kw_only=True)
class TracedTimeToReach(TracedProblem):
    settings: TimeToReachSettings
    system: TracedSystem
    game: Game

    def digests(self) -> dict[str, str]:
        return system_digests(self.system) | {name: field_digest(field) for name, field in self.fields.items()}


def _refuse_time(system: TracedSystem, fields: dict[str, Field]) -> None:
    parts = {f"{system.name}.dynamics": system.rates}
    for player in (system.control, system.disturbance):
        parts[f"{system.name}.{player.name}s"] = tuple(map(as_expr, player.choices.parameters))
        parts[f"{system.name}.optimal_{player.name}"] = player.override or ()
    parts |= {name: (field,) for name, field in fields.items() if isinstance(field, Expr)}
    for name, expressions in parts.items():
        if any(TIME.value in expression.symbols for expression in expressions):
            raise InputError(
                f"{name} depends on the time t, but a time to reach is defined only for a problem that does not. Use "
                "bigdp.Reachability, or make the time an axis whose rate is 1."
            )
