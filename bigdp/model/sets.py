"""The sets that controls and disturbances are chosen from."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from bigdp.errors import InputError
from bigdp.model import checks

MAX_POINTS = 4096


class InputSet(ABC):
    """`ndim` inputs. `lower` and `upper` are the corners of the smallest box round the set."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]

    @property
    def ndim(self) -> int:
        return len(self.lower)

    def factors(self) -> tuple["InputSet", ...]:
        """The smallest sets whose product this is: intervals, balls and finite sets."""
        return (self,)

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(count, ndim) members, many of them on the boundary, where optima usually lie."""

    @abstractmethod
    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The member that is nearest to each of the (n, ndim) points."""

    def distance(self, points: np.ndarray) -> np.ndarray:
        """How far each of the (n, ndim) points is outside the set."""
        return np.linalg.norm(points - self.nearest(points), axis=1)


class Box(InputSet):
    """Each input lies between its own bounds."""

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = checks.vector(lower, "lower"), checks.vector(upper, "upper")
        checks.ordered(self.lower, self.upper, strictly=False)

    def factors(self) -> tuple[InputSet, ...]:
        return tuple(Box(low, high) for low, high in zip(self.lower, self.upper))

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        share = np.clip(rng.uniform(-0.5, 1.5, (count, self.ndim)), 0, 1)
        return self.lower + share * np.subtract(self.upper, self.lower)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, self.lower, self.upper)

    def __repr__(self) -> str:
        return f"Box({list(self.lower)}, {list(self.upper)})"


class Ball(InputSet):
    """The inputs lie within `radius` of `center`."""

    def __init__(self, center: Any, radius: float) -> None:
        self.center, self.radius = checks.vector(center, "center"), checks.number(radius, "radius", at_least=0)
        self.lower = tuple(middle - self.radius for middle in self.center)
        self.upper = tuple(middle + self.radius for middle in self.center)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        direction = rng.normal(size=(count, self.ndim))
        length = self.radius * np.minimum(rng.uniform(0, 2, (count, 1)), 1)
        return self.center + direction * length / np.linalg.norm(direction, axis=1, keepdims=True)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        offsets = points - self.center
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
        on_sphere = self.center + offsets * self.radius / np.where(lengths > 0, lengths, 1)
        return np.where(lengths > self.radius, on_sphere, points)

    def __repr__(self) -> str:
        return f"Ball({list(self.center)}, {self.radius})"


class Finite(InputSet):
    """The inputs are one of `points`: an (n,) or (n, m) array."""

    def __init__(self, points: Any) -> None:
        self.points = checks.rows(points, "points")
        if len(self.points) > MAX_POINTS:
            raise InputError(f"points has {len(self.points)} rows, past the limit of {MAX_POINTS}; use a Box or Ball.")
        self.lower, self.upper = tuple(self.points.min(0).tolist()), tuple(self.points.max(0).tolist())

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.points[rng.integers(len(self.points), size=count)]

    def nearest(self, points: np.ndarray) -> np.ndarray:
        return self.points[np.linalg.norm(points[:, None] - self.points, axis=2).argmin(axis=1)]

    def __repr__(self) -> str:
        return f"Finite({self.points.tolist()})"


class Product(InputSet):
    """The inputs of several sets, one after another, each chosen freely."""

    def __init__(self, *sets: InputSet) -> None:
        for part in sets:
            if not isinstance(part, InputSet):
                raise InputError(f"Product was given {checks.shown(part)}; give it Box, Ball or Finite sets.")
        self.sets = sets
        self.lower = tuple(low for part in sets for low in part.lower)
        self.upper = tuple(high for part in sets for high in part.upper)

    def factors(self) -> tuple[InputSet, ...]:
        return tuple(factor for part in self.sets for factor in part.factors())

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.hstack([np.empty((count, 0)), *(part.sample(rng, count) for part in self.sets)])

    def nearest(self, points: np.ndarray) -> np.ndarray:
        columns = np.split(points, np.cumsum([part.ndim for part in self.sets], dtype=int), axis=1)
        return np.hstack([points[:, :0], *(part.nearest(block) for part, block in zip(self.sets, columns))])

    def __repr__(self) -> str:
        return f"Product({', '.join(map(repr, self.sets))})"
