"""The stand-ins for numbers and arrays that user code runs on."""

from __future__ import annotations

import numbers
import sys
import threading
from collections.abc import Callable
from functools import reduce
from types import FrameType
from typing import Any

import numpy as np

from bigdp.symbolic import operations
from bigdp.symbolic.expr import CONDITIONS, Expr, const, node


class _Active(threading.local):
    # Set while this thread traces: answers `if condition` for the branch being explored.
    decide: Callable[[Expr], bool] | None = None
    # Likewise answers `int(value)`, or gives None if the value is not one of a few.
    choose: Callable[[Expr], int | None] | None = None


active = _Active()


class NeedsNumber(TypeError):
    """User code asked for the value of a traced number."""

    def __init__(self, frame: FrameType) -> None:
        super().__init__("a traced value was used where Python needs a plain number")
        self.frame = frame


def unwrap(value: Any) -> Expr:
    """The expression for one traced or plain number."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Traced):
        return value.expr
    if isinstance(value, bool | np.bool_):
        return node("truth", value=bool(value))
    if isinstance(value, numbers.Real):
        return const(float(value))
    raise TypeError(f"expected one number, but got {type(value).__name__}")


def is_traced(value: Any) -> bool:
    """Whether this is, or is a list, tuple or array that holds, a traced number."""
    if isinstance(value, np.ndarray):
        return isinstance(value, TracedArray) or (value.dtype == object and any(map(is_traced, value.flat)))
    return isinstance(value, Traced) or (isinstance(value, list | tuple) and any(map(is_traced, value)))


def call(name: str, *args: Any) -> Any:
    """The numpy function of that name on numbers. Constant results come back as plain numbers."""
    result = operations.apply(name, *map(unwrap, args))
    return result.value if result.op in ("const", "truth") else Traced(result)


def objects(value: Any) -> np.ndarray:
    return np.asarray(value, dtype=object).view(np.ndarray)


def wrap_array(value: Any) -> Any:
    return value.view(TracedArray) if isinstance(value, np.ndarray) and value.dtype == object else value


def broadcast_call(name: str, *args: Any) -> Any:
    """The numpy function of that name on numbers or arrays."""
    arrays = np.broadcast_arrays(*map(objects, args))
    result = np.empty(arrays[0].shape, dtype=object)
    for index in np.ndindex(result.shape):
        result[index] = call(name, *(array[index] for array in arrays))
    return wrap_array(result) if result.ndim else result.item()


def _reduce(name: str, values: Any, axis: Any = 0, keepdims: bool = False, **_: Any) -> Any:
    array = objects(values)
    axes = tuple(range(array.ndim)) if axis is None or not array.ndim else tuple(np.atleast_1d(axis) % array.ndim)
    kept = [n for k, n in enumerate(array.shape) if k not in axes]
    rows = np.moveaxis(array, axes, range(len(axes))).reshape(-1, *kept)
    result = reduce(lambda a, b: broadcast_call(name, a, b), rows) if len(rows) else getattr(np, name).identity
    return wrap_array(np.expand_dims(objects(result), axes)) if keepdims else wrap_array(result)


def _array_ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
    if method == "reduce":
        result = _reduce(ufunc.__name__, *inputs, **options)
    elif method == "__call__" and ufunc.signature is None:
        result = broadcast_call(ufunc.__name__, *inputs)
    else:  # matmul, outer and accumulate work on objects through their operators
        result = wrap_array(getattr(ufunc, method)(*map(objects, inputs), **options))
    if out is None:
        return result
    if out[0].dtype != object:
        raise NeedsNumber(sys._getframe(1))
    out[0][...] = result
    return out[0]


class TracedArray(np.ndarray):
    """An object array whose numpy functions accept any mix of traced and plain numbers."""

    __array_ufunc__ = _array_ufunc

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        is_float = np.issubdtype(dtype, np.floating)
        return broadcast_call("positive", self) if is_float else super().astype(dtype, *args, **options)


class Traced:
    """A number that records what is done to it."""

    __slots__ = ("expr",)
    __array_ufunc__ = _array_ufunc
    __hash__ = None  # type: ignore[assignment]
    shape, ndim, size, imag = (), 0, 1, 0.0

    def __init__(self, expr: Expr) -> None:
        self.expr = expr

    def __bool__(self) -> bool:
        if active.decide is None:
            raise TypeError("a traced value was kept and used after its function returned")
        return active.decide(operations.as_condition(self.expr))

    def __float__(self) -> float:
        raise NeedsNumber(sys._getframe(1))

    def __index__(self) -> int:
        if self.expr.op in CONDITIONS:
            return int(bool(self))
        chosen = active.choose(self.expr) if active.choose else None
        if chosen is None:
            raise NeedsNumber(sys._getframe(1))
        return chosen

    def __round__(self, digits: int | None = None) -> Any:
        scale = 10.0 ** (digits or 0)
        return call("divide", call("rint", call("multiply", self, scale)), scale)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return call("floor_divide", self, other), call("remainder", self, other)

    def __format__(self, spec: str) -> str:
        return repr(self)

    def __repr__(self) -> str:
        return f"<traced {self.expr!r}>"

    @property
    def real(self) -> Traced:
        return self

    def item(self) -> Traced:
        return self


def _method(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(*args: Any) -> Any:
        args = args[::-1] if reflected else args
        if all(isinstance(arg, Traced | numbers.Real | np.bool_) for arg in args):
            return call(name, *args)
        if all(isinstance(arg, Traced | np.ndarray) for arg in args):
            return broadcast_call(name, *args)
        return NotImplemented

    return method


_BINARY = {
    "add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "floordiv": "floor_divide",
    "mod": "remainder", "pow": "power", "and": "logical_and", "or": "logical_or", "xor": "logical_xor",
}  # fmt: skip
_PLAIN = {
    "lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal", "ne": "not_equal",
    "neg": "negative", "pos": "positive", "abs": "absolute", "invert": "logical_not",
    "floor": "floor", "ceil": "ceil", "trunc": "trunc",
}  # fmt: skip
for _operator, _name in {**_BINARY, **_PLAIN}.items():
    setattr(Traced, f"__{_operator}__", _method(_name))
for _operator, _name in _BINARY.items():
    setattr(Traced, f"__r{_operator}__", _method(_name, reflected=True))
for _name in operations.ARITHMETIC:  # on a plain object array, np.sin(a) calls each element's .sin()
    setattr(Traced, _name, _method(_name))
