"""Vehicles that steer in a plane."""

import numpy as np

from bigdp.model import checks
from bigdp.model.sets import Box
from bigdp.model.system import System
from bigdp.systems.bounds import Number, Rates, Vector, within


class Air3D(System):
    """Two aircraft. The state (x, y, heading) is the pursuer's, seen from the evader, whose turn is the control."""

    def __init__(
        self, evader_speed: float = 1.0, pursuer_speed: float = 1.0, evader_turn_rate: float = 1.0,
        pursuer_turn_rate: float = 1.0,
    ) -> None:  # fmt: skip
        self.evader_speed = checks.number(evader_speed, "evader_speed", at_least=0)
        self.pursuer_speed = checks.number(pursuer_speed, "pursuer_speed", at_least=0)
        self.controls = within(evader_turn_rate=evader_turn_rate)
        self.disturbances = within(pursuer_turn_rate=pursuer_turn_rate)

    def dynamics(self, t: Number, x: Vector, u: Vector, d: Vector) -> Rates:
        return (
            -self.evader_speed + self.pursuer_speed * np.cos(x[2]) + u[0] * x[1],
            self.pursuer_speed * np.sin(x[2]) - u[0] * x[0],
            d[0] - u[0],
        )


class Car4D(System):
    """State (x, y, speed, heading); controls (acceleration, turn rate)."""

    def __init__(self, max_acceleration: float = 1.5, max_turn_rate: float = 1.0) -> None:
        self.controls = within(max_acceleration=max_acceleration, max_turn_rate=max_turn_rate)

    def dynamics(self, t: Number, x: Vector, u: Vector, d: Vector) -> Rates:
        speed, heading = x[2], x[3]
        return speed * np.cos(heading), speed * np.sin(heading), u[0], u[1]


class Bicycle4D(System):
    """State (x, y, speed, heading); controls (acceleration, tangent of the steering angle).

    The tangent stands for the angle because it enters affinely, which gives the optimum in closed form.
    """

    def __init__(self, wheelbase: float = 0.3, max_acceleration: float = 1.5, max_steering: float = np.pi / 15) -> None:
        self.wheelbase = checks.number(wheelbase, "wheelbase", above=0)
        push = checks.number(max_acceleration, "max_acceleration", at_least=0)
        slope = np.tan(checks.number(max_steering, "max_steering", at_least=0, at_most=1.5))
        self.controls = Box([-push, -slope], [push, slope])

    def dynamics(self, t: Number, x: Vector, u: Vector, d: Vector) -> Rates:
        speed, heading = x[2], x[3]
        return speed * np.cos(heading), speed * np.sin(heading), u[0], speed * u[1] / self.wheelbase


class Car5D(System):
    """State (x, y, speed, heading, turn rate); controls (acceleration, angular acceleration)."""

    def __init__(self, max_acceleration: float = 1.5, max_angular_acceleration: float = 1.0) -> None:
        self.controls = within(max_acceleration=max_acceleration, max_angular_acceleration=max_angular_acceleration)

    def dynamics(self, t: Number, x: Vector, u: Vector, d: Vector) -> Rates:
        speed, heading, turn_rate = x[2], x[3], x[4]
        return speed * np.cos(heading), speed * np.sin(heading), u[0], turn_rate, u[1]
