"""Versions of builtins, math and numpy functions that accept traced numbers.

Those functions convert their arguments to floats, or branch on them, and Python offers no hook to stop that. So they
are swapped out while a trace runs. A replacement acts only for the tracing thread, and passes everything else on to
the original.
"""

import builtins
import gc
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial, reduce, wraps
from types import FrameType, FunctionType
from typing import Any

import numpy as np

from bigdp.symbolic import operations
from bigdp.symbolic.traced import active, broadcast_call, call, is_traced, objects, wrap_array

Function = Callable[..., Any]
_NEW_ARRAY = np.array
_LIBRARIES = ("numpy", "scipy", "bigdp.symbolic")


def is_library(frame: FrameType) -> bool:
    name = str(frame.f_globals.get("__name__"))
    return any(name == library or name.startswith(library + ".") for library in _LIBRARIES)


def _guarded(original: Function, replacement: Function, always: bool = False) -> Function:
    @wraps(original)
    def guarded(*args: Any, **options: Any) -> Any:
        if active.decide is not None and not is_library(sys._getframe(1)) and (always or is_traced(args)):
            return replacement(*args, **options)
        return original(*args, **options)

    return guarded


def _extreme(name: str, original: Function) -> Function:
    def extreme(*args: Any, **options: Any) -> Any:
        values = list(args[0]) if len(args) == 1 else list(args)
        if options.get("key") is not None or not is_traced(values) or any(np.ndim(value) for value in values):
            return original(values, **options)
        return reduce(partial(call, name), values)

    return _guarded(original, extreme, always=True)


def _array(values: Any, dtype: Any = None, *_: Any, **options: Any) -> Any:
    array = wrap_array(np.array(values, dtype=object, ndmin=options.get("ndmin", 0)))
    kind = np.dtype(dtype).kind
    return array != 0 if kind == "b" else np.trunc(array) if kind in "iu" else array


def _norm(values: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    array = _array(values)
    if ord is not None and ord != "fro" and array.ndim > 1 and axis is None:
        raise TypeError("of the matrix norms, only the Frobenius norm can be traced")
    if ord in (None, 2, "fro"):
        return np.sqrt((array * array).sum(axis, keepdims=keepdims))
    if ord == math.inf:
        return abs(array).max(axis, keepdims=keepdims)
    return (abs(array) ** ord).sum(axis, keepdims=keepdims) ** (1 / ord)


def _det(matrix: Any) -> Any:
    rows = objects(matrix)
    return np.sum([(-1) ** k * rows[0, k] * _det(_minor(rows, 0, k)) for k in range(len(rows))]) if len(rows) else 1


def _minor(rows: np.ndarray, row: int, column: int) -> np.ndarray:
    return np.delete(np.delete(rows, row, 0), column, 1)


def _inverse(matrix: Any) -> Any:
    """By cofactors, which need no pivoting and so no branches."""
    rows = objects(matrix)
    span = range(len(rows))
    return _array([[(-1) ** (i + j) * _det(_minor(rows, j, i)) for j in span] for i in span]) / _det(rows)


def _interp(x: Any, xp: Sequence[Any], fp: Sequence[Any]) -> Any:
    ramps = zip(xp, xp[1:], fp, fp[1:])
    return fp[0] + sum((broadcast_call("clip", x, a, b) - a) * ((fb - fa) / (b - a)) for a, b, fa, fb in ramps)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    return broadcast_call("clip", a, -math.inf if low is None else low, math.inf if high is None else high)


def _log(x: Any, base: Any = None) -> Any:
    return call("log", x) if base is None else call("log", x) / call("log", base)


def _in_place_of(function: Function) -> Function:
    return lambda *args, **options: wrap_array(function(*args, **options))


def _blank(function: Function) -> Function:
    """Makes float arrays as object arrays, so that traced numbers can be assigned into them."""

    def blank(*args: Any, **options: Any) -> Any:
        made = _array(*args, **options) if is_traced(args) and function is _NEW_ARRAY else function(*args, **options)
        return wrap_array(made.astype(object)) if made.dtype.kind == "f" else made

    return blank


_MATH_NAMES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2", "asinh": "arcsinh",
               "acosh": "arccosh", "atanh": "arctanh", "pow": "power"}  # fmt: skip
_MATH: dict[str, Function] = {
    **{name: partial(call, name) for name in operations.ARITHMETIC if hasattr(math, name)},
    **{name: partial(call, numpy_name) for name, numpy_name in _MATH_NAMES.items()},
    "log": _log,
    "remainder": lambda a, b: a - call("rint", a / b) * b,
    "dist": lambda a, b: call("hypot", *(p - q for p, q in zip(a, b, strict=True))),
    "fsum": sum,
}
_NUMPY: dict[str, Function] = {
    "array": _array,
    "asarray": _array,
    "where": partial(broadcast_call, "where"),
    "clip": _clip,
    "interp": _interp,
    "max": lambda a, *args, **options: _array(a).max(*args, **options),
    "min": lambda a, *args, **options: _array(a).min(*args, **options),
    "any": lambda a, axis=None: np.logical_or.reduce(_array(a), axis=axis),
    "all": lambda a, axis=None: np.logical_and.reduce(_array(a), axis=axis),
    "round": lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals,
    **{name: _in_place_of(getattr(np, name)) for name in ("concatenate", "stack", "hstack", "vstack", "dot", "cross")},
}  # fmt: skip
_LINALG: dict[str, Function] = {"norm": _norm, "det": _det, "inv": _inverse, "solve": lambda a, b: _inverse(a) @ b}

_SWAPS = [
    (builtins, "min", _extreme("minimum", min)),
    (builtins, "max", _extreme("maximum", max)),
    *((module, name, _guarded(getattr(module, name), replacement))
      for module, table in ((math, _MATH), (np, _NUMPY), (np.linalg, _LINALG)) for name, replacement in table.items()),
]  # fmt: skip
_MAKERS = ("array", "zeros", "ones", "empty", "full", "eye", "identity", "zeros_like", "ones_like", "empty_like")
# On a list that mixes traced and plain numbers, numpy looks for these as methods of every element.
_BY_METHOD = ("sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "arctan", "arctan2", "arcsin", "arccos", "hypot")
_LATE_SWAPS = [
    *((np, name, _guarded(getattr(np, name), _blank(getattr(np, name)), always=True)) for name in _MAKERS),
    *((np, name, _guarded(getattr(np, name), partial(broadcast_call, name))) for name in _BY_METHOD),
]
_BY_ORIGINAL = {id(new.__wrapped__): new for _, _, new in _SWAPS + _LATE_SWAPS}  # type: ignore[attr-defined]


class _Float(float):
    """`float`, except that it lets traced numbers through."""

    dtype = np.dtype(float)

    def __new__(cls, value: Any = 0.0) -> Any:
        return call("positive", value) if is_traced(value) else float(value)


def _swap(stack: ExitStack, names: dict[str, Any], name: str, new: Any) -> None:
    stack.callback(partial(names.__setitem__, name, names[name]) if name in names else partial(names.pop, name))
    names[name] = new


def _swap_imported(stack: ExitStack, frame: FrameType) -> None:
    """Swap what `from math import sin` bound, in a module or in an enclosing function."""
    for name, value in list(frame.f_globals.items()):
        if id(value) in _BY_ORIGINAL:
            _swap(stack, frame.f_globals, name, _BY_ORIGINAL[id(value)])
    if "float" in frame.f_code.co_names and "isinstance" not in frame.f_code.co_names:
        _swap(stack, frame.f_globals, "float", _Float)
    owners = gc.get_referrers(frame.f_code) if frame.f_code.co_freevars else []
    for cell in (cell for owner in owners if isinstance(owner, FunctionType) for cell in owner.__closure__ or ()):
        if id(cell.cell_contents) in _BY_ORIGINAL:
            stack.callback(setattr, cell, "cell_contents", cell.cell_contents)
            cell.cell_contents = _BY_ORIGINAL[id(cell.cell_contents)]


@contextmanager
def replaced(failed_frames: Sequence[FrameType]) -> Iterator[None]:
    """Swap the functions in. The more intrusive swaps are made only once an attempt has failed in these frames."""
    with ExitStack() as stack:
        for module, name, new in _SWAPS + (_LATE_SWAPS if failed_frames else []):
            _swap(stack, vars(module), name, new)
        for frame in failed_frames:
            _swap_imported(stack, frame)
        yield
