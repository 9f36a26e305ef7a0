"""Closed-loop paths of a differential game."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdp.errors import InputError, NumericalError
from bigdp.model import checks
from bigdp.results.feedback import FeedbackPolicy
from bigdp.results.states import wrap
from bigdp.symbolic.evaluate import Evaluator, named

Feedback = Callable[[float, np.ndarray], np.ndarray]

_CELLS_PER_STEP, _FEWEST_STEPS = 0.25, 200
_RIDGE = 0.03  # a path has few cells in which to leave a ridge, so it takes sides sooner than one query does
_PATIENCE = 3  # a time-to-reach path gives up after this many times its promised duration


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One row per time. Each row's inputs are held until the next.

    arrival: the time at which the path was first in the target, or in a terminal state; None if it never was.
    reason: why it ended: "target", "terminal", "duration" or "left the grid".
    """

    times: np.ndarray
    states: np.ndarray
    controls: np.ndarray
    disturbances: np.ndarray
    arrival: float | None
    reason: str

    def __repr__(self) -> str:
        arrival = "never" if self.arrival is None else f"{self.arrival:.4g}"
        return f"<Trajectory: {len(self.times)} states to time {self.times[-1]:.4g}; arrival: {arrival}; {self.reason}>"


def input_rows(given: Any, count: int, width: int, name: str) -> np.ndarray:
    """A user's inputs as (count, width), from one row for all or a row for each."""
    try:
        rows = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        rows = np.array(np.nan)
    if width == 1 and rows.shape in ((), (count,)):
        rows = rows.reshape(-1, 1)
    if rows.shape not in ((width,), (1, width), (count, width)) or not np.isfinite(rows).all():
        raise InputError(f"{name} is {checks.shown(given)}, but must be {width} finite numbers for each state.")
    return np.broadcast_to(rows, (count, width))


def feedback(given: Any, width: int, name: str) -> Feedback | None:
    """A constant input, or a function of the path's time and state."""
    if given is None:
        return None
    if not width:
        raise InputError(f"{name} is given, but the system has no such input; leave it out.")
    return lambda t, x: input_rows(given(t, x.copy()) if callable(given) else given, 1, width, name)[0]


class Simulation:
    """Runge-Kutta steps with the inputs held. A forward problem's path is traced back in time, then reversed."""

    def __init__(
        self, steering: FeedbackPolicy, *, disturbance: Any, nominal: Any, margin: float | None, step: float | None
    ) -> None:
        problem = steering.problem
        self._steering, self._grid, self._margin, self._step = steering, problem.grid, margin, step
        self._rates, self._speeds = Evaluator(problem.system.rates), Evaluator(problem.game.speeds)
        self._disturbance = feedback(disturbance, len(problem.game.disturbance), "disturbance")
        self._nominal = feedback(nominal, len(problem.game.control), "nominal")
        self._forward = problem.settings.get("direction") == "forward"
        self._has_times, self._horizon = problem.times is not None, steering.times[-1]
        self._ends_in_target = steering.reaches and steering.is_tube
        if self._forward and (disturbance is not None or nominal is not None):
            raise InputError("A forward problem's path is traced back in time; leave out disturbance and nominal.")

    def run(self, start: np.ndarray, duration: float | None) -> Trajectory:
        self._duration = self._checked_duration(start, duration)
        # The duration that the value is read at, at the start. A steady tube's whole horizon also covers a shorter run.
        self._left = max(self._duration, self._horizon) if self._steering.is_nested else self._duration
        path = self._simulate(start)
        return self._reversed(path) if self._forward else path

    def _checked_duration(self, start: np.ndarray, duration: float | None) -> float:
        if self._has_times:
            if duration is not None and duration > self._horizon * (1 + 1e-9) and not self._steering.is_steady:
                raise InputError(
                    f"duration is {duration:g}, but the problem changes with time and is solved only up to "
                    f"{self._horizon:g}. Shorten it, or solve for longer."
                )
            return self._horizon if duration is None else duration
        longest = max(self._steering.finite_corners(start), default=None)  # the value is infinite beside an obstacle
        if longest is None and self._steering.surfaces.named["target"].at(start[None], 0.0)[0] > 0:
            raise InputError(f"start is {checks.shown(start)}, which cannot reach the target: its time is infinite.")
        return _PATIENCE * (longest or 0.0) if duration is None else duration

    def _simulate(self, state: np.ndarray) -> Trajectory:
        rows, time, arrival = [], 0.0, None
        while True:
            inputs = self._inputs(state, time)
            rows.append((time, state, *inputs))
            if arrival is None and self._in_target(state, time):
                arrival = time
            if reason := self._reason_to_end(state, time, arrival):
                times, states, controls, disturbances = map(np.array, zip(*rows))
                return Trajectory(times, states, controls, disturbances, arrival, reason)
            step = self._step or self._safe_step(state, time)
            step = self._duration - time if time + 1.001 * step >= self._duration else step
            later = self._advance(state, time, step, *inputs)
            if self._ends_in_target and self._in_target(later, time + step):
                later, step = self._entry(state, time, step, inputs)
            state, time = later, self._duration if step == self._duration - time else time + step

    def _reason_to_end(self, state: np.ndarray, time: float, arrival: float | None) -> str | None:
        if arrival is not None and self._ends_in_target:
            return "target"
        if time >= self._duration:
            return "duration"
        return "left the grid" if (abs(state - self._clamped(state)) > self._steering.spacing).any() else None

    def _inputs(self, state: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        steering, point, left = self._steering, self._clamped(state)[None], self._left - time
        # Where a longer duration can only help, the whole horizon stays the guide.
        whole = steering.is_nested and (steering.reaches or self._nominal is not None)
        read_at = self._horizon if whole else left
        differences = steering.differences(point, read_at)
        passes = self._nominal is not None and steering.is_safe(differences, self._margin)[0]
        if steering.is_nested and differences[0][0] < 0:
            differences = steering.at_earliest(point, read_at)
        control, disturbance = (
            steering.inputs(player, point, left, steering.slopes(player, differences, _RIDGE))[0]
            for player in ("control", "disturbance")
        )
        return (
            self._nominal(time, state) if self._nominal and passes else control,
            self._disturbance(time, state) if self._disturbance else disturbance,
        )

    def _clock(self, time: float) -> float:
        return self._steering.surfaces.clock(self._left - time)

    def _clamped(self, states: np.ndarray) -> np.ndarray:
        return np.clip(wrap(self._grid, states), self._grid.lower, self._grid.upper)

    def _in_target(self, state: np.ndarray, time: float) -> bool:
        return bool(self._steering.surfaces.named["target"].at(state[None], self._clock(time))[0] <= 0)

    def _safe_step(self, state: np.ndarray, time: float) -> float:
        speeds = np.array(self._speeds({"t": self._clock(time), **named("x", self._clamped(state))}), float)
        cells_per_second = float((speeds / self._steering.spacing).max())
        longest = self._duration / _FEWEST_STEPS
        return min(longest, _CELLS_PER_STEP / cells_per_second) if 0 < cells_per_second < math.inf else longest

    def _advance(self, state: np.ndarray, time: float, step: float, u: np.ndarray, d: np.ndarray) -> np.ndarray:
        held, signed = named("u", u) | named("d", d), -step if self._forward else step

        def change(share: float, offset: Any) -> np.ndarray:
            at = {"t": self._clock(time + share * step), **named("x", wrap(self._grid, state + offset))}
            return signed * np.array(self._rates(held | at), float)

        first = change(0, 0)
        second = change(0.5, first / 2)
        third = change(0.5, second / 2)
        later = state + (first + 2 * second + 2 * third + change(1, third)) / 6
        if not np.isfinite(later).all():
            raise NumericalError(f"The dynamics are not finite at time {time:g} of the path, at {checks.shown(state)}.")
        return wrap(self._grid, later)

    def _entry(
        self, state: np.ndarray, time: float, step: float, inputs: tuple[np.ndarray, np.ndarray]
    ) -> tuple[np.ndarray, float]:
        """Shorten a step so that it ends just inside the target."""
        outside, inside = 0.0, step
        for _ in range(5):
            middle = (outside + inside) / 2
            entered = self._in_target(self._advance(state, time, middle, *inputs), time + middle)
            outside, inside = (outside, middle) if entered else (middle, inside)
        return self._advance(state, time, inside, *inputs), inside

    def _reversed(self, path: Trajectory) -> Trajectory:
        end = path.times[-1] if self._steering.is_steady else self._left
        later = np.maximum(np.arange(len(path.times))[::-1] - 1, 0)  # the inputs that were held over each step
        arrival = None if path.arrival is None else float(end - path.arrival)
        return Trajectory(
            end - path.times[::-1], path.states[::-1], path.controls[later], path.disturbances[later], arrival,
            path.reason,
        )  # fmt: skip
