"""What the three kinds of problem share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from bigdp.errors import InputError
from bigdp.model import checks
from bigdp.model.fields import Field
from bigdp.model.grid import Grid
from bigdp.symbolic.expr import Expr, walk
from bigdp.symbolic.serial import to_rows


@dataclass(frozen=True, kw_only=True)
class TracedProblem(ABC):
    """A problem frozen into data and expressions: no user code is left in it."""

    kind: str
    name: str
    grid: Grid
    dtype: str
    times: tuple[float, ...] | None  # None where the answer has no time axis
    settings: dict[str, Any]  # plain values that change the answer
    fields: dict[str, Field]

    @abstractmethod
    def digests(self) -> dict[str, str]:
        """A digest of each traced part and array, under the name that a refusal should use for it."""

    def identity(self) -> dict[str, Any]:
        """Everything that decides the numbers, except the times. It is part of the store format."""
        grid = {f"grid.{name}": value for name, value in self.grid.arguments().items()}
        return {"kind": self.kind, **grid, **self.settings, **self.digests()}

    def description(self) -> dict[str, Any]:
        """What a reader needs without the problem at hand. `outlines` are the fields that hold no arrays."""
        outlines = {
            name: to_rows([field])
            for name, field in self.fields.items()
            if name != "initial" and isinstance(field, Expr) and all(n.op != "lookup" for n in walk([field]))
        }
        return {"kind": self.kind, "name": self.name, "grid": self.grid.arguments(), "dtype": self.dtype,
                "settings": self.settings, "outlines": outlines}  # fmt: skip


class Problem(ABC):
    grid: Grid

    @abstractmethod
    def traced(self) -> TracedProblem:
        """Check and trace the problem as it is now; its parameters may have changed since it was made."""


def check_grid(grid: Any) -> None:
    if not isinstance(grid, Grid):
        raise InputError(f"grid is {checks.shown(grid)}, but must be a bigdp.Grid(lower, upper, shape).")


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem is {checks.shown(problem)}, but must be a bigdp.Reachability, TimeToReach or ValueIteration."
        )
