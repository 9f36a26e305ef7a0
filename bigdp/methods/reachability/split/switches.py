"""Hand-written inputs that switch between two values, in the form that a derived input gives the Hamiltonian."""

import math

from bigdp.expr.graph import FALSE, ONE, SLOPE_NAMES, TRUE, ZERO, Expr, substitute, symbol, walk
from bigdp.expr.linear import linear_terms
from bigdp.game.game import Game

_INPUT = symbol("switch")
_ROUNDING = 1e-12


def with_switches_derived(game: Game) -> Expr:
    """The same Hamiltonian. Where an input that moves several axes goes by the sign of its own weight w, their product
    is written with w and |w|."""
    hamiltonian = game.hamiltonian
    for written in (*game.control, *game.disturbance):
        if len(written.symbols & SLOPE_NAMES) < 2:
            continue
        terms = linear_terms(substitute([hamiltonian], {written: _INPUT})[0], {_INPUT.value})
        rest, weight = terms.pop(ONE, ZERO), terms.pop(_INPUT, ZERO)
        above, below = (_where_weight_has(sign, written, weight) for sign in (1, -1))
        if not terms and SLOPE_NAMES.isdisjoint(above.symbols | below.symbols):
            hamiltonian = rest + weight * ((above + below) * 0.5) + abs(weight) * ((above - below) * 0.5)
    return hamiltonian


def _where_weight_has(sign: int, written: Expr, weight: Expr) -> Expr:
    """The input, with each comparison that the weight's sign settles replaced by its outcome."""
    comparisons = (part for part in walk([written]) if part.op in ("lt", "le"))
    ratios = {part: _ratio(part.args[1] - part.args[0], weight) for part in comparisons}
    outcomes = {part: TRUE if ratio * sign > 0 else FALSE for part, ratio in ratios.items() if ratio}
    return substitute([written], outcomes)[0]


def _ratio(a: Expr, b: Expr) -> float:
    """The constant k for which a = k b, if their forms show one, and else 0."""
    first, second = _coefficients(a), _coefficients(b)
    ratios = [first[term] / second[term] for term in first] if first.keys() == second.keys() else []
    return ratios[0] if ratios and all(math.isclose(one, ratios[0], rel_tol=_ROUNDING) for one in ratios) else 0.0


def _coefficients(expression: Expr) -> dict[tuple[Expr, Expr], float]:
    """By the slope, and the function of the state, that each multiplies."""
    return {
        (slope, atom): number.value
        for slope, factor in linear_terms(expression, SLOPE_NAMES).items()
        for atom, number in linear_terms(factor, factor.symbols).items()
    }
