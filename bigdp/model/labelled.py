"""Matching the dimensions of an xarray DataArray to the axes of a grid."""

from typing import Any

import numpy as np

from bigdp.errors import InputError, warn
from bigdp.model.grid import Grid

_COORDINATE_SLACK = 0.01  # of a cell, which allows for coordinates that were stored as float32


def aligned(array: Any, grid: Grid, name: str) -> tuple[Any, tuple[int, ...]]:
    """The array with its dimensions in the grid's order, and the axis that each of them lies along.

    Dimensions go by name where they have the names of axes. Otherwise they are the last axes, as in broadcasting.
    """
    by_position = tuple(range(grid.ndim - len(array.shape), grid.ndim))
    if not hasattr(array, "dims") or not hasattr(array, "coords") or len(array.shape) > grid.ndim:
        return array, by_position
    axes = {dim: _axis_named(str(dim), grid) for dim in array.dims}
    named = {dim: axis for dim, axis in axes.items() if axis is not None}
    if len(set(named.values())) < len(axes):
        positions = dict(zip(array.dims, by_position))
        _check_positions(positions, named, grid, name)
        named = positions
    array = array.transpose(*sorted(named, key=named.__getitem__))
    for dim, axis in named.items():
        array = _along_axis(array, dim, grid, axis, name)
    return array, tuple(sorted(named.values()))


def _axis_named(dim: str, grid: Grid) -> int | None:
    try:
        return grid.index(dim)
    except InputError:
        return None


def _check_positions(positions: dict[Any, int], named: dict[Any, int], grid: Grid, name: str) -> None:
    """Reading by position is in doubt unless one side has no names of its own, and no axis is left over."""
    dims = list(positions)
    is_anonymous = all(str(dim).startswith("dim_") for dim in dims)
    is_plain_grid = grid.names == tuple(f"x{axis}" for axis in range(grid.ndim))
    fits = is_anonymous or (is_plain_grid and len(dims) == grid.ndim)
    if not fits or any(positions[dim] != axis for dim, axis in named.items()):
        warn(
            f"{name} has the dimensions {dims}, which are not all names of the grid's axes, so it is read by "
            f"position, along {[grid.names[axis] for axis in positions.values()]}. Rename its dimensions, give the "
            "grid their names, or pass a plain array."
        )


def _along_axis(array: Any, dim: Any, grid: Grid, axis: int, name: str) -> Any:
    """The array with this dimension in the order of the axis's nodes."""
    if dim not in array.coords or array.sizes[dim] != grid.shape[axis] or array[dim].dtype.kind not in "iuf":
        return array
    given = np.asarray(array[dim], dtype=float)
    order = np.argsort(given)
    if not np.allclose(given[order], grid.axes[axis], rtol=1e-6, atol=_COORDINATE_SLACK * grid.spacing[axis]):
        warn(
            f"{name} has coordinates from {given[0]:g} to {given[-1]:g} along {dim!r}, which are not the grid's nodes "
            f"along {grid.names[axis]}, so it is read by position. Interpolate it onto grid.axes, or pass a plain "
            "array."
        )
        return array
    return array if (np.diff(given) > 0).all() else array.isel({dim: order})
