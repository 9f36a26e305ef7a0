"""Handing the grid to the user's `on_step` function between steps."""

import math
from typing import NamedTuple

import numpy as np

from bigdp.engine.context import Buffers, RunContext
from bigdp.errors import InputError, NumericalError
from bigdp.model import checks
from bigdp.store.metadata import Header


class Edit(NamedTuple):
    """What the function made of the grid."""

    least: float
    change: float  # the largest; 0 if the solve does not measure changes


def hand_over(context: RunContext, duration: float, buffers: Buffers, measures: bool) -> Edit:
    """Call `on_step` on a copy, which it may keep, and take back what it returns or edits in place."""
    assert context.on_step is not None
    header, chunking = context.header, context.chunking
    values = np.empty(chunking.shape, chunking.dtype)
    chunks = [(chunking.box(index), chunking.view(index, buffer)) for index, buffer in enumerate(buffers)]
    for box, chunk in chunks:
        values[box] = chunk
    returned = context.on_step(duration, values)
    if returned is not None:
        values = _checked(returned, chunking.shape)
    least, change = math.inf, 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        for box, chunk in chunks:
            if measures:
                change = max(change, float(np.abs(values[box] - chunk).max()))
            chunk[...] = values[box]
            low, high = float(chunk.min()), float(chunk.max())
            least = min(least, low)
            if not (math.isfinite(low) and math.isfinite(high)):
                raise _not_finite(duration, header, box, chunk)
    return Edit(least, change)


def _checked(returned: object, shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(returned) if hasattr(returned, "shape") else None
    if values is None or values.shape != shape or values.dtype.kind not in "iuf":
        found = checks.shown(returned) if values is None else f"a {values.dtype} array of shape {values.shape}"
        raise InputError(
            f"on_step returned {found}, but must return None, or an array of real numbers with the grid's shape "
            f"{shape}."
        )
    return values


def _not_finite(duration: float, header: Header, box: tuple[slice, ...], chunk: np.ndarray) -> NumericalError:
    inside = np.argwhere(~np.isfinite(chunk))[0]
    state = header.grid.state_text(tuple(part.start + int(k) for part, k in zip(box, inside)))
    return NumericalError(
        f"on_step gave NaN or infinity at duration {duration:.6g}, state ({state}). Every value must be finite; for "
        "a state that is ruled out, use a large number."
    )
