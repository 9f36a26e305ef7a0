"""The discounted-reward problem of an MDP."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdp.model import checks
from bigdp.model.grid import Grid
from bigdp.model.mdp import MDP, Outcome, checked_actions, trace_outcomes, trace_reward, trace_terminal
from bigdp.model.problem import Problem, TracedProblem, check_grid
from bigdp.symbolic.expr import Expr, const, node
from bigdp.symbolic.serial import digest

_SETTINGS = ("discount", "tolerance", "max_iterations", "interpolation", "dtype")


class ValueIteration(Problem):
    """The largest expected sum of discounted rewards from each state.

    discount: from 0 to 1. With 1, the values settle only if the best policy ends in a terminal state.
    tolerance: stop once no value changes by this much in a sweep.
    max_iterations: give up, with a warning, after this many sweeps.
    interpolation: "linear" or "nearest". Successors wrap on periodic axes and clamp on the others.
    """

    def __init__(
        self, mdp: MDP, grid: Grid, *, discount: float, tolerance: float = 1e-3, max_iterations: int = 1000,
        interpolation: str = "linear", dtype: Any = "float32",
    ) -> None:  # fmt: skip
        self.mdp, self.grid, self.discount, self.tolerance = mdp, grid, discount, tolerance
        self.max_iterations, self.interpolation, self.dtype = max_iterations, interpolation, dtype
        self._check()

    def _check(self) -> None:
        checked_actions(self.mdp)
        check_grid(self.grid)
        self.discount = checks.number(self.discount, "discount", at_least=0, at_most=1)
        self.tolerance = checks.number(self.tolerance, "tolerance", above=0)
        self.max_iterations = checks.whole(self.max_iterations, "max_iterations")
        self.interpolation = checks.choice(self.interpolation, "interpolation", ("linear", "nearest"))
        self.dtype = checks.dtype(self.dtype)

    def traced(self) -> "TracedValueIteration":
        self._check()
        actions, ndim = checked_actions(self.mdp), self.grid.ndim
        return TracedValueIteration(
            kind="value_iteration",
            name=type(self.mdp).__name__,
            grid=self.grid,
            dtype=self.dtype,
            times=None,
            settings={name: getattr(self, name) for name in _SETTINGS},
            fields={},
            actions=actions,
            outcomes=trace_outcomes(self.mdp, ndim, actions),
            reward=trace_reward(self.mdp, ndim, actions),
            terminal=trace_terminal(self.mdp, ndim),
        )

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={checks.shown(getattr(self, name))}" for name in _SETTINGS)
        return f"ValueIteration({type(self.mdp).__name__}, shape={self.grid.shape}, {settings})"


@dataclass(frozen=True, kw_only=True)
class TracedValueIteration(TracedProblem):
    """Expressions in the state x0.. and the action a0.."""

    actions: np.ndarray  # (n, m)
    outcomes: tuple[Outcome, ...]
    reward: Expr
    terminal: Expr  # a condition on the state alone
    may_end: bool = False  # whether probabilities may all be 0, which ends the process with that step's reward

    def digests(self) -> dict[str, str]:
        return {
            "actions": digest([node("finite", tuple(map(const, (self.actions.shape[1], *self.actions.flat))))]),
            "transition": digest([part for chance, state in self.outcomes for part in (chance, *state)]),
            "reward": digest([self.reward]),
            "terminal": digest([self.terminal]),
        }
