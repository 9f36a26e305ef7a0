"""Expressions as sums of coefficient x atom, where only the atoms hold the chosen symbols."""

from collections.abc import Set

from bigdp.symbolic.expr import ONE, ZERO, Expr, select, walk

Terms = dict[Expr, Expr]


def linear_terms(expression: Expr, names: Set[str]) -> Terms:
    """{atom: coefficient}. An atom is ONE, one of the named symbols, or a part that is not affine in them."""

    def is_free(current: Expr) -> bool:
        return current.symbols.isdisjoint(names)

    terms: dict[Expr, Terms] = {}
    for current in walk([expression], is_free):
        if is_free(current):
            terms[current] = {ONE: current}
        else:
            terms[current] = _combine(current, [terms[a] for a in current.args], [is_free(a) for a in current.args])
    return {atom: factor for atom, factor in terms[expression].items() if factor is not ZERO}


def _combine(current: Expr, parts: list[Terms], free: list[bool]) -> Terms:
    op, args = current.op, current.args
    if op == "neg":
        return {atom: -factor for atom, factor in parts[0].items()}
    if op == "add":
        return {atom: a + b for atom, a, b in _paired(*parts)}
    if op == "sub":
        return {atom: a - b for atom, a, b in _paired(*parts)}
    if op == "select" and free[0]:
        return {atom: select(args[0], a, b) for atom, a, b in _paired(*parts[1:])}
    if op == "div" and free[1]:
        return {atom: factor / args[1] for atom, factor in parts[0].items()}
    if op == "mul" and any(free):
        scale, scaled = (args[0], parts[1]) if free[0] else (args[1], parts[0])
        return {atom: scale * factor for atom, factor in scaled.items()}
    return {current: ONE}


def _paired(first: Terms, second: Terms) -> list[tuple[Expr, Expr, Expr]]:
    return [(atom, first.get(atom, ZERO), second.get(atom, ZERO)) for atom in {**first, **second}]
