"""Naming the state and the action at which an MDP is invalid."""

import numpy as np

from bigdp.errors import InputError, NumericalError
from bigdp.methods.value_iteration.bellman import faults
from bigdp.model import checks
from bigdp.model.value_iteration import TracedValueIteration
from bigdp.symbolic.evaluate import evaluate, named
from bigdp.symbolic.expr import Expr, make

_PAIRS = 2**15


def check_some_states(problem: TracedValueIteration) -> None:
    """Most faults show in a sample, and are then refused before a store is made. The survey checks every state."""
    shape, count = problem.grid.shape, max(1, _PAIRS // len(problem.actions))
    is_small = problem.grid.size <= count
    nodes = np.indices(shape).reshape(len(shape), -1).T if is_small else None
    check_states(
        problem, np.random.default_rng(0).integers(shape, size=(count, len(shape))) if nodes is None else nodes
    )


def check_states(problem: TracedValueIteration, nodes: np.ndarray) -> None:
    """`nodes` is (n, ndim)."""
    inputs = problem.grid.node_inputs(dict(enumerate(nodes.T[:, :, None]))) | named("a", problem.actions.T)
    for kind, condition in faults(problem).items():
        holds = evaluate([make("and", condition, make("not", problem.terminal))], inputs)[0]
        if np.any(holds):
            state, action = np.argwhere(np.broadcast_to(holds, (len(nodes), len(problem.actions))))[0]
            raise _refusal(problem, kind, nodes[state], problem.actions[action])


def _refusal(problem: TracedValueIteration, kind: str, node: np.ndarray, action: np.ndarray) -> Exception:
    inputs = problem.grid.node_inputs(dict(enumerate(node))) | named("a", action)
    where = f"at the state {problem.grid.state_text(node.tolist())}, for the action {checks.shown(action)}"

    def numbers(expressions: tuple[Expr, ...]) -> list[float]:
        return [float(f"{value:.9g}") for value in evaluate(expressions, inputs)]

    if kind == "probabilities":
        chances = numbers(tuple(chance for chance, _ in problem.outcomes))
        return InputError(
            f"{problem.name}.transition gives the probabilities {checks.shown(chances)} {where}. They sum to "
            f"{sum(chances):.9g}, but must sum to 1, and none may be negative."
        )
    if kind == "reward":
        found = f"reward is {numbers((problem.reward,))[0]}"
    else:
        states = [numbers(state) for _, state in problem.outcomes]
        found = f"transition leads to {next((x for x in states if not np.isfinite(x).all()), states[0])}"
    return NumericalError(
        f"{problem.name}.{found} {where}. NaN and infinity have no value there; correct the model, or make the "
        "state terminal."
    )
