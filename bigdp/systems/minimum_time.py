"""Cars that cannot stop or reverse, for minimum-time problems."""

import numpy as np

from bigdp.model import checks
from bigdp.model.sets import Product
from bigdp.model.system import System
from bigdp.systems.bounds import Number, Rates, Vector, within


class Dubins3D(System):
    """State (x, y, heading); the control is the turn rate."""

    def __init__(self, speed: float = 1.0, max_turn_rate: float = 1.0) -> None:
        self.speed = checks.number(speed, "speed", at_least=0)
        self.controls = within(max_turn_rate=max_turn_rate)

    def dynamics(self, t: Number, x: Vector, u: Vector, d: Vector) -> Rates:
        return self.speed * np.cos(x[2]), self.speed * np.sin(x[2]), u[0]


class TwoCars6D(System):
    """Two Dubins cars that work together. State (x1, y1, x2, y2, heading1, heading2); controls: their turn rates."""

    def __init__(self, speed: float = 1.0, max_turn_rate: float = 1.0) -> None:
        self.speed = checks.number(speed, "speed", at_least=0)
        one = within(max_turn_rate=max_turn_rate)
        self.controls = Product(one, one)

    def dynamics(self, t: Number, x: Vector, u: Vector, d: Vector) -> Rates:
        velocities = [self.speed * along(heading) for heading in (x[4], x[5]) for along in (np.cos, np.sin)]
        return (*velocities, u[0], u[1])
