"""Optimising p . f over input sets: in closed form where inputs enter affinely, by enumeration over finite sets."""

from collections.abc import Sequence
from dataclasses import dataclass

from bigdp.errors import InputError
from bigdp.model.sets import Ball, Finite, InputSet
from bigdp.model.system import Player
from bigdp.symbolic.expr import ONE, ZERO, Expr, const, describe, make, norm, select, substitute, total
from bigdp.symbolic.linear import linear_terms

Choice = dict[Expr, Expr]


@dataclass(frozen=True)
class Factor:
    """An interval, ball or finite set, and the input symbols that it constrains."""

    choices: InputSet
    inputs: tuple[Expr, ...]
    player: str
    sign: int  # +1 maximises, -1 minimises


def factors_of(player: Player, sign: int) -> list[Factor]:
    inputs = iter(player.inputs)
    return [
        Factor(part, tuple(next(inputs) for _ in range(part.ndim)), player.name, sign)
        for part in player.choices.factors()
    ]


def names_in(factors: Sequence[Factor]) -> set[str]:
    return {one.value for factor in factors for one in factor.inputs}


def coupled(factors: Sequence[Factor], atoms: Sequence[Expr]) -> list[list[Factor]]:
    """The factors in groups, such that no atom holds inputs of two groups. Order is kept within a group."""
    groups = [[factor] for factor in factors]
    for atom in atoms:
        touched = [group for group in groups if atom.symbols & names_in(group)]
        if len(touched) > 1:
            joined = [factor for factor in factors if any(factor in group for group in touched)]
            groups = [group for group in groups if group not in touched] + [joined]
    return groups


def optimise(objective: Expr, factors: Sequence[Factor]) -> tuple[Expr, Choice]:
    """The optimal value and each input's optimal expression. Controls come first, and disturbances reply."""
    terms = linear_terms(objective, names_in(factors))
    value, choice = terms.pop(ONE, ZERO), {}
    for group in coupled(factors, list(terms)):
        own = {atom: weight for atom, weight in terms.items() if atom.symbols & names_in(group)}
        part, chosen = _optimise_group(own, group)
        value = value + part
        choice.update(chosen)
    return value, choice


def _optimise_group(terms: dict[Expr, Expr], group: list[Factor]) -> tuple[Expr, Choice]:
    first_mover = [factor for factor in group if factor.player == group[0].player]
    for factor in first_mover:
        if isinstance(factor.choices, Finite):
            objective = total(weight * atom for atom, weight in terms.items())
            return _enumerate(objective, factor, [other for other in group if other is not factor])
    for atom in terms:
        if atom.op != "symbol":
            name = group[0].player
            raise InputError(
                f"The {name} does not enter the dynamics affinely (they hold {describe(atom, 4)}), so its optimum has "
                f"no closed form. Either declare `{name}s` as a bigdp.Finite set, or write optimal_{name}(t, x, p)."
            )
    return _closed_form([terms.get(one, ZERO) for one in group[0].inputs], group[0])


def _enumerate(objective: Expr, factor: Factor, others: list[Factor]) -> tuple[Expr, Choice]:
    assert isinstance(factor.choices, Finite)
    options = []
    for point in factor.choices.points:
        fixed = {one: const(value) for one, value in zip(factor.inputs, point)}
        value, chosen = optimise(substitute([objective], fixed)[0], others)
        options.append((value, fixed | chosen))
    best, choice = options[0]
    for value, chosen in options[1:]:
        better = value > best if factor.sign > 0 else value < best
        choice = {one: select(better, chosen[one], choice[one]) for one in choice}
        best = make("max" if factor.sign > 0 else "min", best, value)
    return best, choice


def centre_and_radius(choices: InputSet) -> tuple[tuple[float, ...], float]:
    """An interval is a ball in one dimension."""
    if isinstance(choices, Ball):
        return choices.center, choices.radius
    return ((choices.lower[0] + choices.upper[0]) / 2,), (choices.upper[0] - choices.lower[0]) / 2


def _closed_form(weights: list[Expr], factor: Factor) -> tuple[Expr, Choice]:
    """Where the weights vanish every input is optimal, and the centre is chosen."""
    centre, radius = centre_and_radius(factor.choices)
    length = norm([weight for weight in weights if weight is not ZERO] or [ZERO])
    value = total(weight * middle for weight, middle in zip(weights, centre)) + length * (factor.sign * radius)
    if len(weights) == 1:
        push = weights[0] * factor.sign
        best = [select(push > 0, factor.choices.upper[0], select(push < 0, factor.choices.lower[0], centre[0]))]
    else:
        best = [select(length > 0, w / length * (factor.sign * radius), 0) + c for w, c in zip(weights, centre)]
    return value, dict(zip(factor.inputs, best))
