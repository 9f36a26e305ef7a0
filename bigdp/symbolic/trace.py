"""Running a user's function on symbols, once down each of its branches."""

import linecache
import threading
import traceback
from collections.abc import Callable, Mapping, Sequence
from types import FrameType
from typing import Any

import numpy as np

from bigdp.errors import BigdpError, InputError
from bigdp.symbolic.evaluate import evaluate
from bigdp.symbolic.expr import Expr, rebuild, select
from bigdp.symbolic.operations import as_number
from bigdp.symbolic.replacements import is_library, replaced
from bigdp.symbolic.traced import NeedsNumber, Traced, active, unwrap, wrap_array

MAX_PATHS = 4096
MAX_DEPTH = 64
_WAYS_OUT = (
    "Traced code may use arithmetic, abs, min, max, numpy and math functions, if/else, helper functions, loops over "
    "constants and small matrices. Put measured data, or a function from another library, in a bigdp.Table."
)
_one_at_a_time = threading.RLock()  # the swapped functions are shared by the whole process

Outputs = tuple[Expr, ...]
Merge = Callable[[Expr, Any, Any], Any]
Discrete = Mapping[str, np.ndarray]  # every value that some symbols can take, in arrays that broadcast together


def as_tuple(expressions: Sequence[Expr]) -> tuple[Any, ...]:
    """The expressions as user code sees them; constants are plain numbers."""
    return tuple(e.value if e.op == "const" else Traced(e) for e in expressions)


def as_array(expressions: Sequence[Expr]) -> Any:
    return wrap_array(np.array(as_tuple(expressions), dtype=object))


def as_outputs(result: Any) -> Outputs:
    """The numbers that a function returned, flattened."""
    if isinstance(result, np.ndarray):
        result = list(result.flat)
    if isinstance(result, list | tuple) or hasattr(result, "__next__"):
        return tuple(output for item in result for output in as_outputs(item))
    if result is None:
        raise TypeError("it returned None on some branch, where a number is needed")
    return (as_number(unwrap(result)),)


def merge_outputs(condition: Expr, if_true: Outputs, if_false: Outputs) -> Outputs:
    if len(if_true) != len(if_false):
        raise TypeError(f"it returns {len(if_true)} numbers on one branch and {len(if_false)} on another")
    return tuple(_merge(condition, a, b) for a, b in zip(if_true, if_false))


def _merge(condition: Expr, a: Expr, b: Expr, depth: int = 0) -> Expr:
    """Selects as deep as possible: what both branches compute alike then appears once."""
    if a is b or depth > 32:
        return select(condition, a, b)
    if a.args and (a.op, a.value, len(a.args)) == (b.op, b.value, len(b.args)):
        differing = sum(p is not q for p, q in zip(a.args, b.args))
        if a.args[0] is b.args[0] if a.op == "select" else differing == 1:
            return rebuild(a, [_merge(condition, p, q, depth + 1) for p, q in zip(a.args, b.args)])
    if a.op in ("add", "sub") and a.args[0] is b:
        return rebuild(a, [b, select(condition, a.args[1], 0)])
    return select(condition, a, b)


def trace(
    run: Callable[[], Any], name: str, convert: Callable[[Any], Any] = as_outputs, merge: Merge = merge_outputs,
    discrete: Discrete | None = None,
) -> Any:  # fmt: skip
    """What `run()` returns, as expressions, with its branches merged into selects.

    `run` calls the user's function (`name`, in messages) on `as_tuple` and `as_array` values. `convert` turns one
    branch's result into expressions, and `merge` joins the results on the two sides of a condition. What depends only
    on `discrete` symbols may be used as an index, which branches once for each of its values.
    """
    failed: list[FrameType] = []
    with _one_at_a_time:
        while True:
            try:
                with replaced(failed):
                    return _Branches(lambda: convert(run()), merge, discrete or {}).explore({})
            except BigdpError:
                raise
            except Exception as error:
                frame = _frame_to_patch(error)
                if frame is None or any(frame.f_code is earlier.f_code for earlier in failed):
                    raise InputError(_explain(name, error)) from error
                failed.append(frame)


class _Branches:
    def __init__(self, run: Callable[[], Any], merge: Merge, discrete: Discrete) -> None:
        self._run, self._merge, self._discrete, self._paths = run, merge, discrete, 0

    def explore(self, assumed: dict[Expr, bool]) -> Any:
        """Run with every new condition true, then again with each of those false, last first."""
        taken = dict(assumed)
        result = self._run_once(taken)
        for condition in reversed(list(taken)[len(assumed) :]):
            del taken[condition]
            result = self._merge(condition, result, self.explore({**taken, condition: False}))
        return result

    def _run_once(self, taken: dict[Expr, bool]) -> Any:
        def decide(condition: Expr) -> bool:
            if condition.op == "not":
                return not decide(condition.args[0])
            if condition not in taken and (len(taken) >= MAX_DEPTH or self._paths > MAX_PATHS):
                raise TypeError(
                    f"it branches on its arguments more than {MAX_DEPTH} times in a row, or in more than {MAX_PATHS} "
                    "ways (use % in place of a `while` loop, and np.where or np.clip in place of many `if`s)"
                )
            return taken.setdefault(condition, True)

        def choose(value: Expr) -> int | None:
            options = self._values_left(value, taken)
            while len(steps := np.flatnonzero(np.diff(np.trunc(options))) + 1):
                k = steps[len(steps) // 2]  # the threshold lies between two values, so that rounding cannot cross it
                options = options[:k] if decide(value < float(options[k - 1] + options[k]) / 2) else options[k:]
            return int(options[0]) if len(options) else None

        self._paths += 1
        outer = active.decide, active.choose
        active.decide, active.choose = decide, choose
        try:
            return self._run()
        finally:
            active.decide, active.choose = outer

    def _values_left(self, value: Expr, taken: dict[Expr, bool]) -> np.ndarray:
        """In order, those that the branches taken so far allow; none if the value is not discrete."""
        names = self._discrete.keys()
        if not value.symbols <= names:
            return np.empty(0)
        known = [condition for condition in taken if condition.symbols <= names]
        values, *truths = np.broadcast_arrays(*evaluate([value, *known], self._discrete))
        allowed = np.isfinite(values)
        for condition, truth in zip(known, truths):
            allowed &= truth == taken[condition]
        return np.unique(values[allowed if allowed.any() else np.isfinite(values)])


def _frame_to_patch(error: BaseException | None) -> FrameType | None:
    """The user's frame in which a plain number was needed, if that is what went wrong."""
    for cause in (error, error and (error.__cause__ or error.__context__)):
        if isinstance(cause, NeedsNumber) and not is_library(cause.frame):
            return cause.frame
    frames = _user_frames(error)
    return frames[-1][0] if frames and isinstance(error, TypeError | ValueError) else None


def _user_frames(error: BaseException | None) -> list[tuple[FrameType, int]]:
    """The frames of the traceback outside bigdp and, if any such remain, outside installed packages."""
    frames = [
        (frame, line)
        for frame, line in traceback.walk_tb(error.__traceback__ if error else None)
        if not is_library(frame) and not str(frame.f_globals.get("__name__")).startswith("bigdp.")
    ]
    return [(frame, line) for frame, line in frames if "site-packages" not in frame.f_code.co_filename] or frames


def _explain(name: str, error: Exception) -> str:
    place = ""
    if frames := _user_frames(error):
        path, line = frames[-1][0].f_code.co_filename, frames[-1][1]
        place = f"\n  {path}:{line} (line {line}): {linecache.getline(path, line).strip()}"
    cause = error.__cause__ if isinstance(error.__cause__, NeedsNumber) else error
    reason = str(cause) if isinstance(cause, TypeError) else f"{type(cause).__name__}: {cause}"
    return f"Cannot trace {name}: {reason}.{place}\n{_WAYS_OUT}"
