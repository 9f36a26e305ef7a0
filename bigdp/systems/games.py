"""One attacker against three defenders, each a single integrator."""

import numpy as np

from bigdp.model import checks
from bigdp.model.sets import Ball, Product
from bigdp.model.system import System
from bigdp.systems.bounds import Number, Rates, Vector


class Game8D(System):
    """State: (x, y) of the attacker, whose velocity is the control, then of each defender, the disturbance."""

    _defender_axes: tuple[int, ...] = (2, 2, 2)

    def __init__(self, attacker_speed: float = 1.0, defender_speed: float = 1.5, capture_radius: float = 0.1) -> None:
        self.controls = Ball([0, 0], checks.number(attacker_speed, "attacker_speed", at_least=0))
        speed = checks.number(defender_speed, "defender_speed", at_least=0)
        self.disturbances = Product(*(Ball([0] * count, speed) for count in self._defender_axes))
        self.capture_radius = checks.number(capture_radius, "capture_radius", at_least=0)

    def dynamics(self, t: Number, x: Vector, u: Vector, d: Vector) -> Rates:
        return (*u, *d)

    def captured(self, x: Vector) -> Number:
        """The obstacle: negative where some defender is within the capture radius of the attacker."""
        distances = [np.sqrt((x[0] - a) ** 2 + (x[1] - b) ** 2) for a, b in self._defenders(x)]
        return min(distances) - self.capture_radius

    def _defenders(self, x: Vector) -> list[tuple[Number, Number]]:
        return [(x[2], x[3]), (x[4], x[5]), (x[6], x[7])]


class Game7D(Game8D):
    """As Game8D, but the third defender stays on y = 0, so its state is x alone."""

    _defender_axes = (2, 2, 1)

    def _defenders(self, x: Vector) -> list[tuple[Number, Number]]:
        return [(x[2], x[3]), (x[4], x[5]), (x[6], 0.0)]
