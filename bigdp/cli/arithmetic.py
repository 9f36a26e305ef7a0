"""Numbers written as text, such as "2*pi". The text is parsed and never run."""

import ast
import math
import operator
import re
from collections.abc import Callable
from contextlib import suppress

MAX_LENGTH = 200
_NAMES = {"pi": math.pi, "inf": math.inf}
_SPELLINGS = str.maketrans({"π": "pi", "−": "-", "×": "*", "^": "**"})
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def evaluate(text: str) -> float | None:
    """The number that the text stands for, or None if it stands for none."""
    if len(text) > MAX_LENGTH or "#" in text:
        return None
    text = re.sub(r"\b(np|numpy|math)\.(?=pi|inf)", "", text.lower().translate(_SPELLINGS)).strip()
    with suppress(ValueError):
        return int(text)
    try:
        return _value(ast.parse(text, mode="eval").body)
    except (SyntaxError, ValueError, ArithmeticError, RecursionError):
        return None


def _value(node: ast.AST) -> float:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return float(number)  # floats overflow at once, where a power of whole numbers could take hours
        case ast.Name(id=name) if name in _NAMES:
            return _NAMES[name]
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_value(operand))
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_value(left), _value(right))
    raise ValueError("not arithmetic on pi")
