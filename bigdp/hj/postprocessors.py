"""Post-processors, which see whole grids, as expressions for one node."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bigdp.model.broadcasts import compacted
from bigdp.model.grid import Grid
from bigdp.symbolic.expr import Expr, symbol
from bigdp.symbolic.jax_primitives import Equation, expressions, is_symbolic
from bigdp.symbolic.jaxpr import Reader, jaxpr_of
from bigdp.symbolic.operations import as_number


class PointwiseReader(Reader):
    """Reads functions that treat each node alone. One expression then stands for a whole array.

    The constant arrays that they use are gathered in `arrays`, under the names of their symbols.
    """

    def __init__(self, grid: Grid, dtype: str, arrays: dict[str, np.ndarray]) -> None:
        self.arrays = dict(arrays)
        self._grid, self._dtype = grid, dtype

    def of_grid(self, function: Callable[..., Any], *args: Expr) -> Expr:
        """The result of a function whose last argument is a grid of values, after any numbers; or else a TypeError."""
        shapes = [()] * (len(args) - 1) + [self._grid.shape]
        closed, result = jaxpr_of(function, *(jax.ShapeDtypeStruct(shape, self._dtype) for shape in shapes))
        if getattr(result, "shape", None) != self._grid.shape:
            raise TypeError(f"it must return one array of the grid's shape, {self._grid.shape}")
        if closed.effects:
            raise TypeError("it has side effects")
        return as_number(self.read(closed, [np.array(arg) for arg in args])[0].item())

    def as_expressions(self, value: np.ndarray) -> np.ndarray:
        if is_symbolic(value):
            return value
        value = compacted(value)
        if value.size == 1:
            return expressions(value.reshape(()))
        if value.dtype == bool:
            return np.array(self._field(value.astype(np.int8)) > 0)
        return np.array(self._field(value))

    def on_arrays(self, equation: Equation, values: list[np.ndarray]) -> Any:
        """Only spreading over more nodes is allowed, with the axes aligned at the end as those of fields are."""
        if equation.primitive.name == "broadcast_in_dim":
            kept, rank = tuple(equation.params["broadcast_dimensions"]), len(equation.params["shape"])
            if kept == tuple(range(rank - len(kept), rank)):
                return values[0]
        raise TypeError(f"its {equation.primitive.name} combines or moves the values of different nodes")

    def _scan(self, equation: Equation, values: list[np.ndarray]) -> list[Any]:
        raise TypeError("it has a loop")

    _while = _linear_solve = _scan

    def _field(self, array: np.ndarray) -> Expr:
        same = (name for name, known in self.arrays.items() if np.array_equal(known, array))
        name = next(same, f"array_{len(self.arrays)}")
        self.arrays[name] = array
        return symbol(name)
