"""The error that comes from the grid's spacing, by Richardson extrapolation from two coarser solves."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bigdp.checking.survey import batches, last_values, nearest_nodes
from bigdp.checking.trials import Trials
from bigdp.checking.variants import coarser_shape, with_settings, with_shape
from bigdp.model.problem import TracedProblem
from bigdp.model.reachability import SPLIT, TracedReachability, default_cfl
from bigdp.results.source import Source

_FACTORS = (1.4, 2.0)  # of the spacing; in 6D the first costs a tenth of the solve
_ORDERS = np.linspace(1.5, 2.5, 11)  # three grids show an order only roughly, so it is held to a likely range
_FIRST_ORDERS = np.linspace(0.75, 1, 6)  # a first-order scheme smears a kink at less than its order
_FIRST_ORDER_SCHEMES = ("upwind1", "upwind", "lax_friedrichs")
_CONVERGING = 1.1  # the coarsest grid must differ this many times as much as the middle one
_NEGLIGIBLE = 0.25  # of the values next to the edge: differences below this need not converge
_BENT_NODES = 100
_DOMINANT = 0.5  # of the largest gain from refining one axis


@dataclass(frozen=True)
class Level:
    """A coarser solve, and the result itself, at those of the coarser nodes that are nearest to the set's edge.

    ratio: how many times wider its spacing is.
    """

    problem: TracedProblem
    ratio: float
    states: np.ndarray
    values: np.ndarray
    fine_values: np.ndarray

    @property
    def difference(self) -> float:
        return mean_gap(self.values, self.fine_values)


@dataclass(frozen=True)
class GridError:
    """The estimate, which is inf with a `reason` if the grid is too coarse to tell.

    too_high: the share of the error by which the values are too high, and not too low.
    coarsest: the cheapest solve, for further trials to start from.
    disputed: for a time to reach, the share of the nodes whose time is finite on one grid and not on the next.
    """

    error: float
    reason: str = ""
    too_high: float = 0.5
    coarsest: Level | None = None
    disputed: float | None = None


def mean_gap(first: np.ndarray, second: np.ndarray) -> float:
    """The mean absolute difference where both are finite."""
    both = np.isfinite(first) & np.isfinite(second)
    return float(abs(first[both] - second[both]).mean()) if both.any() else math.inf


def is_first_order(problem: TracedProblem) -> bool:
    return getattr(problem.settings, "scheme", None) in _FIRST_ORDER_SCHEMES


def estimate(source: Source, problem: TracedProblem, states: np.ndarray, scale: float, trials: Trials) -> GridError:
    """The mean error near these states, where the values are about as large as `scale`."""
    shapes = [coarser_shape(problem, factor) for factor in _FACTORS]
    if len({problem.grid.shape, *shapes}) <= len(shapes):
        return GridError(math.inf, "its axes have too few nodes to be coarsened twice")
    middle, coarsest = (_level(source, problem, shape, states, trials) for shape in shapes)
    converges = math.inf > coarsest.difference > _CONVERGING * middle.difference > 0
    if converges:
        error = _extrapolated(middle, coarsest, _FIRST_ORDERS if is_first_order(problem) else _ORDERS)
    elif middle.difference <= _NEGLIGIBLE * scale:
        error = middle.difference
    else:
        return GridError(math.inf, "coarser solves do not approach this one", coarsest=coarsest)
    grid_error = GridError(error, "", _share_too_high(middle.values, middle.fine_values), coarsest)
    if source.kind == "time_to_reach":
        is_finite = np.isfinite(source.history.interpolator.nearest(middle.states, 0))
        return replace(grid_error, disputed=float(np.mean(is_finite != np.isfinite(middle.values))))
    if isinstance(problem, TracedReachability) and is_first_order(problem):
        return _against_better_scheme(grid_error, middle, trials)
    return grid_error


def _level(source: Source, problem: TracedProblem, shape: tuple[int, ...], states: np.ndarray, trials: Trials) -> Level:
    """The finer values are the ones interpolated, which errs least."""
    trials.say(f"checking: solving on {' x '.join(map(str, shape))} nodes")
    coarser = with_shape(problem, shape)
    ratios = np.divide(coarser.grid.spacing, problem.grid.spacing)
    nodes = nearest_nodes(coarser.grid, states)
    ratio = float(np.exp(np.log(ratios[ratios > 1]).mean()))
    return Level(coarser, ratio, nodes, trials.values(coarser, nodes), last_values(source, nodes))


def _extrapolated(middle: Level, coarsest: Level, orders: np.ndarray) -> float:
    """If the error goes as a power of the spacing, each level gives an estimate. They agree at the observed order."""
    first, second = (level.difference / (level.ratio**orders - 1) for level in (middle, coarsest))
    best = abs(np.log(first / second)).argmin()
    return math.sqrt(first[best] * second[best])


def _share_too_high(worse: np.ndarray, better: np.ndarray) -> float:
    both = np.isfinite(worse) & np.isfinite(better)
    excess = worse[both] - better[both]
    return float(np.maximum(excess, 0).sum() / abs(excess).sum()) if excess.any() else 0.5


def _against_better_scheme(grid_error: GridError, middle: Level, trials: Trials) -> GridError:
    """First order can smear a set away on every grid alike, so that bad answers agree. A better scheme does not."""
    trials.say(f"checking: solving that with scheme {SPLIT}")
    better = with_settings(middle.problem, scheme=SPLIT, cfl=default_cfl(SPLIT))
    values = trials.values(better, middle.states)
    bias = abs(float((middle.fine_values - values).mean()))
    if bias > grid_error.error:
        return replace(grid_error, error=bias, too_high=_share_too_high(middle.fine_values, values))
    return grid_error


def axes_to_refine(problem: TracedProblem, coarsest: Level, trials: Trials) -> list[int]:
    """Those whose full number of nodes, alone, changes the coarsest solve the most."""
    trials.say("checking: refining one axis at a time")
    gains = {}
    for axis, count in enumerate(problem.grid.shape):
        shape = list(coarsest.problem.grid.shape)
        if shape[axis] < count:
            shape[axis] = count
            gains[axis] = mean_gap(trials.values(with_shape(problem, shape), coarsest.states), coarsest.values)
    return _dominant(gains)


def most_bent_axes(source: Source, states: np.ndarray) -> list[int]:
    """A guess at the same that needs no solve: the axes along which the value bends most from one cell to the next."""
    frame = [(len(source.history.times) - 1, 1.0)]
    bends = []
    for rows in batches(source.grid, min(len(states), _BENT_NODES)):
        _, backward, forward = source.history.interpolator.differences(states[rows], frame)
        bends.append(abs(forward - backward))
    return _dominant(dict(enumerate(np.concatenate(bends).mean(axis=0))))


def _dominant(gains: dict[int, float]) -> list[int]:
    return [axis for axis, gain in gains.items() if gain >= _DOMINANT * max(gains.values())]
