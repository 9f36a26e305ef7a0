"""`odp.Grid`."""

from typing import Any

import numpy as np

from bigdp.errors import InputError
from bigdp.model import checks
from bigdp.model.grid import Grid as NativeGrid

__all__ = ["Grid", "np"]


class Grid:
    """`Grid(minBounds, maxBounds, dims, pts_each_dim, periodicDims)`, or the same without `dims`.

    A periodic axis has no node at its upper bound, and `max` holds its last node. An axis of one node is padding,
    which `native` leaves out, and which only value iteration accepts.
    """

    def __init__(self, minBounds: Any, maxBounds: Any, *args: Any, **keywords: Any) -> None:
        given = _bind(args, keywords)
        counts, periodic = given["pts_each_dim"], given.get("periodicDims", ())
        self.padding = [axis for axis, count in enumerate(checks.listed(counts)) if np.array_equal(count, 1)]
        whole = _with_two_nodes(minBounds, maxBounds, counts, periodic, self.padding)
        self.native, self.dims = _without(whole, self.padding), whole.ndim
        if given.get("dims", self.dims) != self.dims:
            raise InputError(f"dims is {given['dims']}, but minBounds has {self.dims} entries; give one for each axis.")
        self.grid_points = [points[:1] if axis in self.padding else points for axis, points in enumerate(whole.axes)]
        self.vs = list(np.meshgrid(*self.grid_points, indexing="ij", sparse=True))
        self.min, self.max = (np.array([points[end] for points in self.grid_points]) for end in (0, -1))
        self.pts_each_dim, self.dx = np.array([len(points) for points in self.grid_points]), np.array(whole.spacing)
        self.pDim = list(whole.periodic)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A grid that OptimizedDP pickled has only its public attributes."""
        if "native" not in state:
            periodic = checks.listed(state["pDim"])
            upper = [top + step * (axis in periodic) for axis, (top, step) in enumerate(zip(state["max"], state["dx"]))]
            state = state | vars(Grid(state["min"], upper, state["pts_each_dim"], periodicDims=periodic))
        vars(self).update({"padding": []} | state)

    def get_indices(self, states: Any) -> tuple[Any, ...]:
        """The nearest node to one state, or to each row: one entry per axis. Periodic axes wrap, the others clamp."""
        points = np.asarray(states, dtype=float)
        if points.ndim not in (1, 2) or points.shape[-1] != self.dims or not np.isfinite(points).all():
            raise InputError(
                f"states is {checks.shown(points)}, but must be {self.dims} finite numbers, or rows of them."
            )
        nodes, counts = np.rint((points - self.min) / self.dx), self.pts_each_dim
        wraps = [axis in self.pDim for axis in range(self.dims)]
        return tuple(np.where(wraps, nodes % counts, np.clip(nodes, 0, counts - 1)).astype(int).T)

    def get_values(self, V: Any, states: Any) -> Any:
        return V[self.get_indices(states)]

    def get_index(self, state: Any) -> tuple[Any, ...]:
        return self.get_indices(state)

    def get_value(self, V: Any, state: Any) -> Any:
        return self.get_values(V, state)

    def __repr__(self) -> str:
        upper = self.max if self.padding else np.array(self.native.upper)
        bounds = f"minBounds={self.min.tolist()}, maxBounds={upper.tolist()}"
        return f"Grid({bounds}, pts_each_dim={self.pts_each_dim.tolist()}, periodicDims={self.pDim})"


def _with_two_nodes(lower: Any, upper: Any, counts: Any, periodic: Any, padding: list[int]) -> NativeGrid:
    """The grid with a second node on each axis of one, whose bounds may be equal."""
    if padding and len(padding) < len(checks.listed(counts)):
        lower, upper = checks.vector(lower, "minBounds"), checks.vector(upper, "maxBounds")
        checks.ordered(lower, upper, strictly=False)
        upper = [low + 1 if axis in padding else high for axis, (low, high) in enumerate(zip(lower, upper))]
        counts = [2 if axis in padding else count for axis, count in enumerate(counts)]
    return NativeGrid(lower, upper, counts, periodic=periodic)


def _without(grid: NativeGrid, padding: list[int]) -> NativeGrid:
    parts = (grid.lower, grid.upper, grid.shape, grid.wraps)
    lower, upper, shape, wraps = (np.delete(part, padding) for part in parts)
    return NativeGrid(lower, upper, shape, periodic=np.flatnonzero(wraps))


def _bind(args: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any]:
    is_number = bool(args) and (np.isscalar(args[0]) or getattr(args[0], "ndim", None) == 0)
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


def checked_grid(grid: Any) -> Grid:
    if not isinstance(grid, Grid):
        raise InputError(f"grid is {checks.shown(grid)}, but must be an odp.Grid.Grid; check the order of arguments.")
    return grid


def native_grid(grid: Any) -> NativeGrid:
    if padding := checked_grid(grid).padding:
        raise InputError(f"Axis {padding[0]} of the grid has one node, which only value iteration accepts; drop it.")
    return grid.native
