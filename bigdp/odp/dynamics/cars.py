"""Cars, alone and in pairs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdp.odp.dynamics.base import Model, Numbers, best, best_each
from bigdp.odp.heterocl import select

_WHEELBASE = 0.3


@dataclass(eq=False)
class DubinsCapture(Model):
    """The position and heading of a second car (the disturbance) as the first one sees them."""

    x: Any = (0, 0, 0)
    wMax: float = 1.0
    speed: float = 1.0
    dMax: float = 1.0
    uMode: str = "max"
    dMode: str = "min"
    _headings = (2,)

    def _controls(self, state: Numbers, p: Numbers) -> tuple[Any, ...]:
        return (_turn(p[0] * state[1] - p[1] * state[0] - p[2], self.wMax, self.uMode),)

    def _disturbances(self, state: Numbers, p: Numbers) -> tuple[Any, ...]:
        return (_turn(p[2], self.dMax, self.dMode),)

    def dynamics(self, t: Any, state: Numbers, uOpt: Numbers, dOpt: Numbers) -> tuple[Any, ...]:
        (x, y, heading), turn, speed = state, uOpt[0], self.speed
        return -speed + speed * np.cos(heading) + turn * y, speed * np.sin(heading) - turn * x, dOpt[0] - turn


def _turn(weight: Any, limit: float, mode: str) -> Any:
    """A weight of zero counts as positive."""
    rate = limit if mode == "max" else -limit
    return select(weight < 0, -rate, rate)


@dataclass(eq=False)
class DubinsCar(Model):
    x: Any = (0, 0, 0)
    wMax: float = 1
    speed: float = 1
    dMax: Any = (0, 0, 0)
    uMode: str = "min"
    dMode: str = "max"
    _headings, _unused = (2,), ("dMax",)

    def _controls(self, state: Numbers, p: Numbers) -> tuple[Any, ...]:
        return (best(p[2], -self.wMax, self.wMax, self.uMode),)

    def dynamics(self, t: Any, state: Numbers, uOpt: Numbers, dOpt: Numbers) -> tuple[Any, ...]:
        return self.speed * np.cos(state[2]), self.speed * np.sin(state[2]), uOpt[0]


@dataclass(eq=False)
class DubinsCar2(Model):
    """The controls are the speed and the turn rate."""

    x: Any = (0, 0, 0)
    uMin: Any = (-0.1, -1.0)
    uMax: Any = (0.8, 1.0)
    dMax: Any = (0, 0, 0)
    uMode: str = "min"
    dMode: str = "max"
    _headings, _unused = (2,), ("dMax",)

    def _controls(self, state: Numbers, p: Numbers) -> tuple[Any, ...]:
        return best_each((p[0] * np.cos(state[2]) + p[1] * np.sin(state[2]), p[2]), self.uMin, self.uMax, self.uMode)

    def dynamics(self, t: Any, state: Numbers, uOpt: Numbers, dOpt: Numbers) -> tuple[Any, ...]:
        return uOpt[0] * np.cos(state[2]), uOpt[0] * np.sin(state[2]), uOpt[1]


@dataclass(eq=False)
class DubinsCar4D(Model):
    """State: x, y, speed, heading. The controls are the acceleration and the turn rate."""

    x: Any = (0, 0, 0, 0)
    uMin: Any = (-1, -1)
    uMax: Any = (1, 1)
    dMin: Any = (-0.25, -0.25)
    dMax: Any = (0.25, 0.25)
    uMode: str = "min"
    dMode: str = "max"
    _headings, _needs_opposite_modes = (3,), True

    def _controls(self, state: Numbers, p: Numbers) -> tuple[Any, ...]:
        return best_each((p[2], p[3]), self.uMin, self.uMax, self.uMode)

    def _disturbances(self, state: Numbers, p: Numbers) -> tuple[Any, ...]:
        return best_each((p[0], p[1]), self.dMin, self.dMax, self.dMode, rest=True)

    def dynamics(self, t: Any, state: Numbers, uOpt: Numbers, dOpt: Numbers) -> tuple[Any, ...]:
        _, _, speed, heading = state
        return speed * np.cos(heading) + dOpt[0], speed * np.sin(heading) + dOpt[1], uOpt[0], uOpt[1]


@dataclass(eq=False)
class DubinsCar4D2(DubinsCar4D):
    """The second control is the steering angle."""

    uMin: Any = (-1.5, -np.pi / 18)
    uMax: Any = (1.5, np.pi / 18)
    dMin: Any = (0, 0)
    dMax: Any = (0, 0)
    uMode: str = "max"
    dMode: str = "min"

    def _controls(self, state: Numbers, p: Numbers) -> tuple[Any, ...]:
        return best_each((p[2], select(state[2] < 0, -p[3], p[3])), self.uMin, self.uMax, self.uMode)

    def dynamics(self, t: Any, state: Numbers, uOpt: Numbers, dOpt: Numbers) -> tuple[Any, ...]:
        return super().dynamics(t, state, (uOpt[0], state[2] * np.tan(uOpt[1]) / _WHEELBASE), dOpt)


@dataclass(eq=False)
class DubinsCar5DAvoid(Model):
    """State: a second car's relative position and heading, then both speeds. Each car turns and accelerates."""

    x: Any = (0, 0, 0, 0, 0)
    u_theta_max: float = 1
    u_v_max: float = 1
    d_theta_max: float = 1
    d_v_max: float = 1
    uMode: str = "min"
    dMode: str = "max"
    _headings = (2,)

    def _controls(self, state: Numbers, p: Numbers) -> tuple[Any, ...]:
        turn = best(p[0] * state[1] - p[1] * state[0] - p[2], -self.u_theta_max, self.u_theta_max, self.uMode)
        return turn, best(p[3], -self.u_v_max, self.u_v_max, self.uMode)

    def _disturbances(self, state: Numbers, p: Numbers) -> tuple[Any, ...]:
        return best_each((p[2], p[4]), (-self.d_theta_max, -self.d_v_max), (self.d_theta_max, self.d_v_max), self.dMode)

    def dynamics(self, t: Any, state: Numbers, uOpt: Numbers, dOpt: Numbers) -> tuple[Any, ...]:
        (x, y, heading, own, other), turn = state, uOpt[0]
        along, across = -own + other * np.cos(heading) + turn * y, other * np.sin(heading) - turn * x
        return along, across, dOpt[0] - turn, uOpt[1], dOpt[1]


@dataclass(eq=False)
class TwoDubins3D(Model):
    """Two independent cars. Both turn rates are controls."""

    x: Any = (0, 0, 0, 0, 0, 0)
    uMin: Any = (-1, -1)
    uMax: Any = (1, 1)
    dMin: Any = (0, 0)
    dMax: Any = (0, 0)
    uMode: str = "min"
    dMode: str = "max"
    v: float = 1.0
    _headings, _unused, _needs_opposite_modes = (2, 5), ("dMin", "dMax"), True

    def _controls(self, state: Numbers, p: Numbers) -> tuple[Any, ...]:
        return best_each((p[2], p[5]), self.uMin, self.uMax, self.uMode)

    def dynamics(self, t: Any, state: Numbers, uOpt: Numbers, dOpt: Numbers) -> tuple[Any, ...]:
        cars = ((state[2], uOpt[0]), (state[5], uOpt[1]))
        return tuple(rate for at, turn in cars for rate in (self.v * np.cos(at), self.v * np.sin(at), turn))
