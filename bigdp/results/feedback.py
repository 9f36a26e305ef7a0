"""The optimal inputs of a differential game, from the gradient of its value."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bigdp.model.reachability import TracedReachability
from bigdp.model.time_to_reach import TracedTimeToReach
from bigdp.results.interpolate import Interpolator
from bigdp.results.nodes import Nodes
from bigdp.results.problem_fields import ProblemFields
from bigdp.results.states import blend
from bigdp.symbolic.evaluate import Evaluator, named
from bigdp.symbolic.expr import Expr

Game = TracedReachability | TracedTimeToReach
Differences = tuple[np.ndarray, np.ndarray, np.ndarray]  # the value, and its backward and forward changes over a cell

RIDGE = 0.25  # a bend in the value counts as a ridge when it is this large against the slope
_NUDGE = 0.005
_CLEARANCE = 0.5  # in cells
_FLAT = 0.1  # of the typical slope at time 0


class FeedbackPolicy:
    """`times` starts at 0, whether or not that time was kept. A time to reach has that one frame alone."""

    def __init__(self, problem: Game, nodes: Nodes, kept: tuple[float, ...] | None, surfaces: ProblemFields) -> None:
        self.problem, self.grid, self.surfaces, self._nodes = problem, problem.grid, surfaces, nodes
        self._added = int(kept is not None and kept[0] > 0)
        self.times = (0.0,) * self._added + (kept or (0.0,))
        self._interpolator = Interpolator(self.grid, self._take)
        self.spacing = self._interpolator.spacing
        self.reaches, self.is_tube = problem.settings.get("goal") != "avoid", problem.settings.get("tube", True)
        game = problem.game
        parts = [*problem.system.rates, *game.control, *game.disturbance, *problem.fields.values()]
        self.is_steady = not any(isinstance(part, Expr) and "t" in part.symbols for part in parts)
        # Only then is a shorter duration's value a guide for now: the tubes grow, and waiting changes nothing.
        self.is_nested = kept is not None and self.is_tube and self.is_steady
        self._obstacle = surfaces.named.get("obstacle")
        self._optima = {"control": Evaluator(game.control), "disturbance": Evaluator(game.disturbance)}

    def _take(self, frame: int, flat: np.ndarray) -> np.ndarray:
        return self.surfaces.take_start(flat) if frame < self._added else self._nodes.take(frame - self._added, flat)

    def inputs(self, player: str, points: np.ndarray, time: float, slopes: np.ndarray) -> np.ndarray:
        """The "control" or "disturbance" for these gradients, as (n, inputs)."""
        columns = self._optima[player]({"t": self.surfaces.clock(time), **named("x", points.T), **named("p", slopes.T)})
        inputs = np.empty((len(points), len(columns)))
        for k, column in enumerate(columns):
            inputs[:, k] = column
        return inputs

    def value(self, points: np.ndarray, time: float) -> np.ndarray:
        return self._interpolator.value(points, blend(self.times, time))

    def finite_corners(self, point: np.ndarray) -> list[float]:
        """The last frame's finite values among the nodes that this point is interpolated from."""
        corners, weights = self._interpolator.corners(point[None], [(len(self.times) - 1, 1.0)])
        return corners[np.isfinite(corners) & (weights > 0)].tolist()

    def differences(self, points: np.ndarray, time: float) -> Differences:
        values, backward, forward = self._interpolator.differences(points, blend(self.times, time), walls=True)
        if self._obstacle and self.problem.times is None and len(points):
            lean = self._repulsion(points, (backward + forward) / 2)
            return values, backward + lean, forward + lean
        return values, backward, forward

    def telling_differences(self, points: np.ndarray, time: float) -> Differences:
        """Deep inside a tube the value is flat, or only mirrors the obstacle; there, a shorter duration's is used."""
        values, backward, forward = self.differences(points, time)
        if self.is_nested and (values < 0).any():
            silent = np.abs(backward + forward).sum(axis=1) < 2 * _FLAT * self._typical_change
            if self._obstacle:
                silent |= values + self._obstacle.at(points, 0.0) < 2 * self._typical_change
            silent &= values < 0
            if silent.any():
                _, backward[silent], forward[silent] = self.at_earliest(points[silent], time)
        return values, backward, forward

    def _repulsion(self, points: np.ndarray, central: np.ndarray) -> np.ndarray:
        """A time to reach knows the obstacle only at nodes, so its slope is leant towards the true edge near by."""
        assert self._obstacle is not None
        offsets = np.vstack([np.zeros(self.grid.ndim), np.diag(self.spacing), -np.diag(self.spacing)])
        around = self._obstacle.at((points[:, None] + offsets).reshape(-1, self.grid.ndim), 0.0).reshape(
            len(points), -1
        )
        here, above, below = np.split(around, [1, 1 + self.grid.ndim], axis=1)
        size = np.maximum(np.linalg.norm(below - above, axis=1, keepdims=True), 1e-30)
        nearness = np.clip(1 - 2 * here / size / _CLEARANCE, 0, 2)
        return nearness * np.linalg.norm(central, axis=1, keepdims=True) * (below - above) / size

    @cached_property
    def _typical_change(self) -> float:
        """Of the value over one cell, at time 0."""
        points = np.random.default_rng(0).uniform(self.grid.lower, self.grid.upper, (9, self.grid.ndim))
        _, backward, forward = self.differences(points, 0.0)
        return float(np.median(np.abs(backward + forward).sum(axis=1))) / 2

    def at_earliest(self, points: np.ndarray, time: float) -> Differences:
        """The differences at the duration when each point's value first falls to zero, which it has by `time`."""
        early, late = np.zeros(len(points), int), np.full(len(points), blend(self.times, time)[-1][0])
        while (late - early > 1).any():
            middle = (early + late) // 2
            (values,) = _by_frame(lambda x, k: (self._interpolator.value(x, [(k, 1.0)]),), points, middle)
            moves_early = (values > 0) | (middle == early)
            early, late = np.where(moves_early, middle, early), np.where(moves_early, late, middle)
        before, after = (
            _by_frame(lambda x, k: self._interpolator.differences(x, [(k, 1.0)]), points, ends)
            for ends in (early, late)
        )
        share = np.clip(before[0] / np.maximum(before[0] - after[0], 1e-30), 0, 1)[:, None]
        backward, forward = (first + share * (second - first) for first, second in zip(before[1:], after[1:]))
        return np.zeros(len(points)), backward, forward

    def slopes(self, player: str, differences: Differences, ridge: float = RIDGE) -> np.ndarray:
        """The gradient for a player to act on.

        Where two ways are equally good, such as straight behind an obstacle, the value has a ridge, and the central
        gradient leads along it into the obstacle. So the player takes the steeper side of a ridge that it can leave.
        """
        _, backward, forward = differences
        central = (backward + forward) / 2
        minimises = self.reaches == (player == "control")
        bend = np.maximum(backward - forward if minimises else forward - backward, 0)
        size = np.sqrt((central * central).sum(axis=1, keepdims=True))
        is_ridge = (np.arange(self.grid.ndim) == bend.argmax(axis=1)[:, None]) & (bend > ridge * size)
        share = np.where(is_ridge, 0.5, _NUDGE)
        return (central + np.where(central < 0, -share, share) * bend) / self.spacing

    def is_safe(self, differences: Differences, margin: float | None) -> np.ndarray:
        """Whether the value is more than `margin` on the control's side of zero; by default, its change over a cell."""
        values, backward, forward = differences
        needed = np.maximum(abs(backward), abs(forward)).sum(axis=1) if margin is None else margin
        return (-values if self.reaches else values) > needed


def _by_frame(
    query: Callable[[np.ndarray, int], tuple[np.ndarray, ...]], points: np.ndarray, frames: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Query each point in a frame of its own."""
    if len(points) == 1:
        return query(points, int(frames[0]))
    groups = [query(points[frames == frame], frame) for frame in np.unique(frames).tolist()]
    places = frames.argsort(kind="stable").argsort()
    return tuple(np.concatenate(parts)[places] for parts in zip(*groups))
