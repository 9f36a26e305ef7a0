"""The expression graph: immutable nodes, equal exactly when they are the same object.

Only exact rewrites happen here (constants fold, zeros and ones vanish). Stores are fingerprinted from these graphs,
so a new rewrite in `make` is a change of the store format.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

# Conditions are nodes of their own kind: they appear only under and/or/not and as the first argument of select.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative, "abs": np.abs,
    "min": np.minimum, "max": np.maximum, "mod": np.mod, "pow": np.power, "sqrt": np.sqrt,
    "floor": np.floor, "ceil": np.ceil, "rint": np.rint, "exp": np.exp, "log": np.log,
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "atan2": np.arctan2, "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh, "copysign": np.copysign,
    "lt": np.less, "le": np.less_equal, "eq": np.equal,
    "and": np.logical_and, "or": np.logical_or, "not": np.logical_not, "select": np.where,
}  # fmt: skip
CONDITIONS = frozenset({"lt", "le", "eq", "and", "or", "not", "truth"})
MAX_AXES = 16

_nodes: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()
_nodes_lock = threading.Lock()


class Expr:
    """One node. `op` is a key of FUNCTIONS, or one of these, whose detail is in `value`:

    const (a float), truth (a bool), symbol (a name), lookup (Samples, interpolated at the arguments),
    take (Samples, indexed by the arguments) and search (a Search, which the arguments are given to). Kernels
    know a few more: see `kernels/emit.py` and `kernels/queries`.
    """

    __slots__ = ("__weakref__", "args", "op", "symbols", "value")
    __array_ufunc__ = None  # makes numpy scalars defer to the reflected operators below
    op: str
    args: tuple[Expr, ...]
    value: Any
    symbols: frozenset[str]

    def __add__(self, other: Operand) -> Expr:
        return make("add", self, other)

    def __radd__(self, other: Operand) -> Expr:
        return make("add", other, self)

    def __sub__(self, other: Operand) -> Expr:
        return make("sub", self, other)

    def __rsub__(self, other: Operand) -> Expr:
        return make("sub", other, self)

    def __mul__(self, other: Operand) -> Expr:
        return make("mul", self, other)

    def __rmul__(self, other: Operand) -> Expr:
        return make("mul", other, self)

    def __truediv__(self, other: Operand) -> Expr:
        return make("div", self, other)

    def __rtruediv__(self, other: Operand) -> Expr:
        return make("div", other, self)

    def __neg__(self) -> Expr:
        return make("neg", self)

    def __abs__(self) -> Expr:
        return make("abs", self)

    def __lt__(self, other: Operand) -> Expr:
        return make("lt", self, other)

    def __le__(self, other: Operand) -> Expr:
        return make("le", self, other)

    def __gt__(self, other: Operand) -> Expr:
        return make("lt", other, self)

    def __ge__(self, other: Operand) -> Expr:
        return make("le", other, self)

    def __bool__(self) -> bool:
        raise TypeError("An expression has no truth value; use select().")

    def __reduce__(self) -> tuple[Any, ...]:
        """As a flat list: pickle recurses, and a graph can be thousands of nodes deep."""
        number = {current: k for k, current in enumerate(walk([self]))}
        return _from_list, ([(n.op, [number[arg] for arg in n.args], n.value) for n in number],)

    def __repr__(self) -> str:
        return describe(self, depth=6)


Operand = Expr | float
Item = TypeVar("Item")


def node(op: str, args: tuple[Expr, ...] = (), value: Any = None) -> Expr:
    """The one node with this content, with no rewriting."""
    key = (op, tuple(map(id, args)), value.hex() if isinstance(value, float) else value)
    with _nodes_lock:
        found = _nodes.get(key)
        if found is None:
            found = _nodes[key] = Expr()
            found.op = op
            found.args = args
            found.value = value
            found.symbols = frozenset([value]) if op == "symbol" else frozenset().union(*(a.symbols for a in args))
        return found


def _from_list(rows: list[tuple[str, list[int], Any]]) -> Expr:
    built: list[Expr] = []
    for op, args, value in rows:
        built.append(node(op, tuple(built[k] for k in args), value))
    return built[-1]


def const(value: float) -> Expr:
    return node("const", value=float(value) + 0.0)  # the sum turns -0.0 into 0.0


def symbol(name: str) -> Expr:
    return node("symbol", value=name)


def symbols(letter: str, count: int) -> tuple[Expr, ...]:
    """x0, x1, ... for the letter x."""
    return tuple(symbol(f"{letter}{k}") for k in range(count))


def coordinate(axis: int) -> Expr:
    return symbol(f"x{axis}")


def node_number(axis: int) -> Expr:
    return symbol(f"i{axis}")


def as_expr(value: Operand) -> Expr:
    return value if isinstance(value, Expr) else const(value)


ZERO, ONE, TIME = const(0), const(1), symbol("t")
TRUE, FALSE = node("truth", value=True), node("truth", value=False)
SLOPE_NAMES = frozenset(slope.value for slope in symbols("p", MAX_AXES))  # the entries of the value's gradient
_AXIS_OF = {along(axis).value: axis for axis in range(MAX_AXES) for along in (coordinate, node_number)}


def make(op: str, *operands: Operand) -> Expr:
    """The node for FUNCTIONS[op] of the operands."""
    args = tuple(map(as_expr, operands))
    if all(a.op in ("const", "truth") for a in args):
        with np.errstate(all="ignore"):
            folded = FUNCTIONS[op](*(a.value for a in args))
        return node("truth", value=bool(folded)) if op in CONDITIONS else const(folded)
    shorter = _shortcut(op, args)
    return node(op, args) if shorter is None else shorter


def _shortcut(op: str, args: tuple[Expr, ...]) -> Expr | None:
    """A simpler expression of exactly the same value, if there is one."""
    if op == "select":
        return _select_shortcut(*args)
    first, last = args[0], args[-1]
    if op in _IDENTITIES:
        neutral, absorbing, symmetric = _IDENTITIES[op]
        if first is absorbing or last is absorbing:
            return absorbing
        if last is neutral:
            return first
        if first is neutral and symmetric:
            return last
    if op == "sub" and first is ZERO:
        return -last
    if op in ("neg", "not") and first.op == op:
        return first.args[0]
    if op == "abs" and first.op in ("abs", "neg"):
        return abs(first.args[0])
    return first if op in ("min", "max") and first is last else None


def _select_shortcut(condition: Expr, if_true: Expr, if_false: Expr) -> Expr | None:
    if condition is TRUE or if_true is if_false:
        return if_true
    return if_false if condition is FALSE else None


class _Identities(NamedTuple):
    neutral: Expr  # leaves the other operand as it is
    absorbing: Expr | None = None  # is itself the result
    symmetric: bool = True


_IDENTITIES = {
    "add": _Identities(ZERO),
    "sub": _Identities(ZERO, symmetric=False),
    "mul": _Identities(ONE, absorbing=ZERO),
    "div": _Identities(ONE, symmetric=False),
    "and": _Identities(TRUE, absorbing=FALSE),
    "or": _Identities(FALSE, absorbing=TRUE),
}


def select(condition: Expr, if_true: Operand, if_false: Operand) -> Expr:
    return make("select", condition, if_true, if_false)


def minimum(*terms: Operand) -> Expr:
    return reduce(lambda a, b: make("min", a, b), map(as_expr, terms))


def maximum(*terms: Operand) -> Expr:
    return reduce(lambda a, b: make("max", a, b), map(as_expr, terms))


def least(*values: Operand) -> Expr:
    """A quicker `minimum`, of one instruction a pair. Only a NaN in the last value is sure to be passed on."""
    return reduce(lambda a, b: select(a < b, a, b), map(as_expr, values))


def greatest(*values: Operand) -> Expr:
    return reduce(lambda a, b: select(a > b, a, b), map(as_expr, values))


def total(terms: Iterable[Operand]) -> Expr:
    return reduce(lambda a, b: a + b, map(as_expr, terms), ZERO)


def summands(expression: Expr) -> list[Expr]:
    """The terms of a sum that `total` made."""
    terms = []
    while expression.op == "add":
        expression, last = expression.args
        terms.append(last)
    return [expression, *reversed(terms)]


def norm(terms: Sequence[Expr]) -> Expr:
    return abs(terms[0]) if len(terms) == 1 else make("sqrt", total(term * term for term in terms))


def walk(roots: Iterable[Expr], is_leaf: Callable[[Expr], bool] | None = None) -> list[Expr]:
    """Every node once, arguments first. Nodes for which `is_leaf` holds are listed but not entered."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        current, expanded = stack.pop()
        if expanded:
            order.append(current)
        elif current not in seen:
            seen.add(current)
            stack.append((current, True))
            if is_leaf is None or not is_leaf(current):
                stack.extend((arg, False) for arg in reversed(current.args))
    return order


def rebuild(original: Expr, args: Sequence[Expr]) -> Expr:
    """`original` with other arguments."""
    if tuple(args) == original.args:
        return original
    if original.op == "search" and all(arg.op == "const" for arg in args):
        return const(original.value.evaluate(*(arg.value for arg in args)))
    return make(original.op, *args) if original.op in FUNCTIONS else node(original.op, tuple(args), original.value)


def substitute(roots: Sequence[Expr], replacements: Mapping[Expr, Operand]) -> tuple[Expr, ...]:
    """The roots with every key of `replacements` replaced by its value."""
    new = {old: as_expr(value) for old, value in replacements.items()}
    for current in walk(roots, new.__contains__):
        if current not in new:
            new[current] = rebuild(current, [new[arg] for arg in current.args])
    return tuple(new[root] for root in roots)


def axes_of(expression: Expr) -> tuple[int, ...]:
    """The grid axes that an expression depends on, through a coordinate or a node number."""
    return tuple(sorted({_AXIS_OF[name] for name in expression.symbols if name in _AXIS_OF}))


def linked(items: Iterable[Item], keys: Callable[[Item], Iterable[Hashable]]) -> list[list[Item]]:
    """The items in groups, so that two that share a key are in the same one."""
    groups: list[tuple[set[Hashable], list[Item]]] = []
    for item in items:
        own = set(keys(item))
        joined = [group for group in groups if group[0] & own]
        groups = [group for group in groups if not group[0] & own]
        members = [member for _, others in joined for member in others]
        groups.append((own.union(*(shared for shared, _ in joined)), [*members, item]))
    return [members for _, members in groups]


def describe(expression: Expr, depth: int) -> str:
    """The expression as text for people, cut off below `depth`."""
    if not expression.args:
        return f"{expression.value:g}" if expression.op == "const" else str(expression.value)
    if depth == 0:
        return "..."
    parts = [describe(arg, depth - 1) for arg in expression.args]
    sign = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "=="}.get(expression.op)
    return f"({parts[0]} {sign} {parts[1]})" if sign else f"{expression.op}({', '.join(parts)})"
