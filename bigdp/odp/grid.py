"""`odp.Grid`."""

import numbers
from typing import Any

import numpy as np

from bigdp.errors import InputError
from bigdp.model import checks
from bigdp.model.grid import Grid as NativeGrid

__all__ = ["Grid", "np"]


class Grid:
    """`Grid(minBounds, maxBounds, dims, pts_each_dim, periodicDims)`, or the same without `dims`.

    A periodic axis has no node at its upper bound, and `max` holds its last node.
    """

    def __init__(self, minBounds: Any, maxBounds: Any, *args: Any, **keywords: Any) -> None:
        given = _bind(args, keywords)
        self.native = NativeGrid(minBounds, maxBounds, given["pts_each_dim"], periodic=given.get("periodicDims", ()))
        self.dims = self.native.ndim
        if given.get("dims", self.dims) != self.dims:
            raise InputError(f"dims is {given['dims']}, but minBounds has {self.dims} entries; give one for each axis.")
        self.grid_points = list(self.native.axes)
        self.vs = list(np.meshgrid(*self.grid_points, indexing="ij", sparse=True))
        self.min, self.max = (np.array([points[end] for points in self.grid_points]) for end in (0, -1))
        self.pts_each_dim, self.dx = np.array(self.native.shape), np.array(self.native.spacing)
        self.pDim = list(self.native.periodic)

    def get_indices(self, states: Any) -> tuple[Any, ...]:
        """The nearest node to one state, or to each row: one entry per axis. Periodic axes wrap, the others clamp."""
        points = np.asarray(states, dtype=float)
        if points.ndim not in (1, 2) or points.shape[-1] != self.dims or not np.isfinite(points).all():
            raise InputError(
                f"states is {checks.shown(points)}, but must be {self.dims} finite numbers, or rows of them."
            )
        nodes, counts = np.rint((points - self.min) / self.dx), self.pts_each_dim
        return tuple(np.where(self.native.wraps, nodes % counts, np.clip(nodes, 0, counts - 1)).astype(int).T)

    def get_values(self, V: Any, states: Any) -> Any:
        return V[self.get_indices(states)]

    def get_index(self, state: Any) -> tuple[Any, ...]:
        return self.get_indices(state)

    def get_value(self, V: Any, state: Any) -> Any:
        return self.get_values(V, state)

    def __repr__(self) -> str:
        bounds = f"minBounds={list(self.native.lower)}, maxBounds={list(self.native.upper)}"
        return f"Grid({bounds}, pts_each_dim={list(self.native.shape)}, periodicDims={self.pDim})"


def _bind(args: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any]:
    is_number = bool(args) and isinstance(args[0], numbers.Real)
    has_dims = is_number and (len(args) > 1 or "pts_each_dim" in keywords)
    names = ["dims", "pts_each_dim", "periodicDims"][0 if has_dims else 1 :]
    given = dict(zip(names, args))
    unknown = set(keywords) - {"dims", "pts_each_dim", "periodicDims"}
    if len(args) > len(names) or unknown or set(given) & set(keywords) or "pts_each_dim" not in given | keywords:
        raise InputError(
            f"Grid was given {checks.shown(args)} and {checks.shown(keywords)} after its bounds. Write Grid(minBounds, "
            "maxBounds, dims, pts_each_dim, periodicDims), with or without dims."
        )
    return given | keywords


def native_grid(grid: Any) -> NativeGrid:
    if not isinstance(grid, Grid):
        raise InputError(f"grid is {checks.shown(grid)}, but must be an odp.Grid.Grid; check the order of arguments.")
    return grid.native
