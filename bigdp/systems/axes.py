"""Systems that are two copies of one axis of motion."""

import numpy as np

from bigdp.model import checks
from bigdp.model.sets import Product
from bigdp.model.system import System
from bigdp.systems.bounds import Number, Rates, Vector, within


class DoubleIntegrator4D(System):
    """State (x, vx, y, vy); the controls are the two accelerations."""

    def __init__(self, max_acceleration: float = 1.0) -> None:
        push = within(max_acceleration=max_acceleration)
        self.controls = Product(push, push)

    def dynamics(self, t: Number, x: Vector, u: Vector, d: Vector) -> Rates:
        return x[1], u[0], x[3], u[1]


class Quadrotor8D(System):
    """Near hover. State (position, velocity, tilt, tilt rate) along x, then the same along y.

    The controls are the two commanded tilts, in radians, and the disturbances are the two wind speeds.
    """

    def __init__(self, max_tilt: float = np.pi / 18, max_wind: float = 0.5, gravity: float = 9.81) -> None:
        tilt, wind = within(max_tilt=max_tilt), within(max_wind=max_wind)
        self.controls, self.disturbances = Product(tilt, tilt), Product(wind, wind)
        self.gravity = checks.number(gravity, "gravity", at_least=0)

    def dynamics(self, t: Number, x: Vector, u: Vector, d: Vector) -> Rates:
        return (*self._axis(x[:4], u[0], d[0]), *self._axis(x[4:], u[1], d[1]))

    def _axis(self, x: Vector, command: Number, wind: Number) -> Rates:
        _, velocity, tilt, tilt_rate = x
        return velocity + wind, self.gravity * np.tan(tilt), -8 * tilt + tilt_rate, -10 * tilt + 10 * command
