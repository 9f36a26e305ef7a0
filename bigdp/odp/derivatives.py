"""Spatial derivatives of a value array."""

from typing import Any

import numpy as np

from bigdp.errors import InputError
from bigdp.model import checks
from bigdp.odp.grid import native_grid


def computeSpatDerivArray(grid: Any, V: Any, deriv_dim: int, accuracy: str = "low") -> np.ndarray:
    """The mean of the left and right derivatives along an axis, which is counted from 1."""
    native, values = native_grid(grid), np.asarray(V, dtype=np.float64)
    accuracy = checks.choice(accuracy, "accuracy", ("low", "medium"))
    if values.shape != native.shape:
        raise InputError(f"V has shape {values.shape}, but must have the grid's, {native.shape}; pick one time of it.")
    if isinstance(deriv_dim, bool) or deriv_dim not in range(1, native.ndim + 1):
        raise InputError(f"deriv_dim is {checks.shown(deriv_dim)}, but axes are counted from 1 to {native.ndim} here.")
    axis = int(deriv_dim) - 1
    first = np.diff(_with_ghosts(np.moveaxis(values, axis, 0), native.wraps[axis]), axis=0)
    left, right = first[1:-2], first[2:-1]
    if accuracy == "medium":
        second = np.diff(first, axis=0)
        smoother = np.where(abs(second[:-1]) <= abs(second[1:]), second[:-1], second[1:])
        left, right = left + smoother[:-1] / 2, right - smoother[1:] / 2
    return np.moveaxis((left + right) / (2 * native.spacing[axis]), 0, axis).astype(np.float32, order="C")


def _with_ghosts(values: np.ndarray, wraps: bool) -> np.ndarray:
    """Two more nodes at each end of the first axis."""
    if wraps:
        return np.concatenate([values[-2:], values, values[:2]])
    first, last = values[:1], values[-1:]
    down, up = np.sign(first) * abs(first - values[1:2]), np.sign(last) * abs(last - values[-2:-1])
    return np.concatenate([first + 2 * down, first + down, values, last + up, last + 2 * up])


def spa_deriv(indices: Any, values: Any, grids: Any, periodic_dims: Any = ()) -> list[float]:
    """The central gradient at one node. `values` may have a last axis of length 1. The grid's periodic axes wrap."""
    native, node = native_grid(grids), [int(index) for index in indices][: grids.dims]
    if values.shape not in (native.shape, (*native.shape, 1)):
        raise InputError(f"values has shape {values.shape}, but must have the grid's, {native.shape}; pick one time.")
    gradient = []
    for axis, spacing in enumerate(native.spacing):
        line = np.ravel(values[(*node[:axis], slice(None), *node[axis + 1 :])]).astype(np.float64)
        padded = _with_ghosts(line, native.wraps[axis] or axis in periodic_dims)
        here = node[axis] % len(line) + 2
        gradient.append(float(padded[here + 1] - padded[here - 1]) / (2 * spacing))
    return gradient
