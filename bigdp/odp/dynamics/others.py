"""Integrators, aircraft, an underwater vehicle and a humanoid."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdp.odp.dynamics.base import Model, Numbers, best, best_each
from bigdp.odp.heterocl import select
from bigdp.systems.underwater import Underwater6D

_GRAVITY = 9.81


@dataclass(eq=False)
class Plane1D(Model):
    x: Any = (0,)
    vMin: float = -1
    vMax: float = 1
    dMin: float = 0
    dMax: float = 0
    uMode: str = "min"
    dMode: str = "max"
    _unused = ("dMin", "dMax")

    def _controls(self, state: Numbers, p: Numbers) -> tuple[Any, ...]:
        return (best(p[0], self.vMin, self.vMax, self.uMode),)

    def dynamics(self, t: Any, state: Numbers, uOpt: Numbers, dOpt: Numbers) -> tuple[Any, ...]:
        return (uOpt[0],)


@dataclass(eq=False)
class Plane2D(Model):
    x: Any = (0, 0)
    vxMin: float = -1
    vxMax: float = 1
    vyMin: float = -1
    vyMax: float = 1
    uMode: str = "min"

    def _controls(self, state: Numbers, p: Numbers) -> tuple[Any, ...]:
        return best_each(p, (self.vxMin, self.vyMin), (self.vxMax, self.vyMax), self.uMode)

    def dynamics(self, t: Any, state: Numbers, uOpt: Numbers, dOpt: Numbers) -> tuple[Any, ...]:
        return uOpt[0], uOpt[1]


@dataclass(eq=False)
class PlaneQuad6D(Model):
    """State: x, z, their rates, the pitch and its rate. The controls are the thrust and the torque."""

    x: Any = (0, 0, 0, 0, 0, 0)
    uMin: Any = (-16, -5)
    uMax: Any = (16, 5)
    dMin: Any = (0, 0, 0)
    dMax: Any = (0, 0, 0)
    uMode: str = "min"
    dMode: str = "max"
    _headings, _unused, _needs_opposite_modes = (4,), ("dMin", "dMax"), True

    def _controls(self, state: Numbers, p: Numbers) -> tuple[Any, ...]:
        return best_each((p[3] * np.cos(state[4]) - p[2] * np.sin(state[4]), p[5]), self.uMin, self.uMax, self.uMode)

    def dynamics(self, t: Any, state: Numbers, uOpt: Numbers, dOpt: Numbers) -> tuple[Any, ...]:
        (_, _, vx, vz, pitch, spin), thrust = state, uOpt[0]
        return vx, vz, -thrust * np.sin(pitch), thrust * np.cos(pitch) - _GRAVITY, spin, uOpt[1]


@dataclass(eq=False)
class DubinsAirplane6D(Model):
    """State: x, y, z, heading, climb angle, bank angle. The controls are the rates of the last two."""

    x: Any = (0, 0, 0, 0, 0, 0)
    uMin: Any = (-1, -1)
    uMax: Any = (1, 1)
    dMin: Any = (0, 0, 0)
    dMax: Any = (0, 0, 0)
    uMode: str = "min"
    dMode: str = "max"
    v: float = 1.0
    _headings, _needs_opposite_modes = (3,), True

    def _controls(self, state: Numbers, p: Numbers) -> tuple[Any, ...]:
        return best_each((p[4], p[5]), self.uMin, self.uMax, self.uMode)

    def _disturbances(self, state: Numbers, p: Numbers) -> tuple[Any, ...]:
        return best_each(p[:3], self.dMin, self.dMax, self.dMode, rest=True)

    def dynamics(self, t: Any, state: Numbers, uOpt: Numbers, dOpt: Numbers) -> tuple[Any, ...]:
        heading, climb, bank = state[3:]
        level = self.v * np.cos(climb)
        velocity = level * np.cos(heading), level * np.sin(heading), self.v * np.sin(climb)
        return *(rate + wind for rate, wind in zip(velocity, dOpt)), _GRAVITY * np.tan(bank) / self.v, uOpt[0], uOpt[1]


@dataclass(eq=False)
class ROV_WaveBwds_6D(Model):
    """`bigdp.systems.Underwater6D`. The planner (p) plays with the disturbance."""

    x: Any = (0, 0, 0, 0, 0, 0)
    uMin: Any = (-6, -15)
    uMax: Any = (6, 15)
    pMin: Any = (-0.2, -0.15)
    pMax: Any = (0.2, 0.15)
    dMin: Any = (-0.02, -0.02, -0.01, -0.01)
    dMax: Any = (0.02, 0.02, 0.01, 0.01)
    dims: int = 6
    uMode: str = "min"
    dMode: str = "max"

    def _controls(self, state: Numbers, p: Numbers) -> tuple[Any, ...]:
        # The thrusts enter with constant weights, so one state gives them all.
        still, *pushed = (np.array(self.dynamics([0.0], [0.0] * 6, u, [0.0] * 6)) for u in ((0, 0), (1, 0), (0, 1)))
        weights = [sum(float(rate) * slope for rate, slope in zip(rates - still, p)) for rates in pushed]
        return best_each(weights, self.uMin, self.uMax, self.uMode)

    def _disturbances(self, state: Numbers, p: Numbers) -> tuple[Any, ...]:
        weights = (-p[0], -p[1], p[0] + p[4], p[1] + p[5], p[2], p[3])
        return best_each(weights, (*self.pMin, *self.dMin), (*self.pMax, *self.dMax), self.dMode)

    def dynamics(self, t: Any, state: Numbers, uOpt: Numbers, dOpt: Numbers) -> tuple[Any, ...]:
        return tuple(Underwater6D().dynamics(-t[0], state, uOpt, dOpt))


@dataclass(eq=False)
class Humanoid_6D(Model):
    """An inverted pendulum of varying height with a flywheel: three positions, each followed by its rate."""

    x: Any = (0, 0, 0, 0, 0, 0)
    uMin: Any = (-0.05, -5, -1)
    uMax: Any = (0.05, 5, 1)
    dMin: Any = (0, 0, 0, 0)
    dMax: Any = (0, 0, 0, 0)
    dims: int = 6
    uMode: str = "min"
    dMode: str = "max"
    g, J, _unused = -_GRAVITY, 0.125, ("dMin", "dMax")

    def _controls(self, state: Numbers, p: Numbers) -> tuple[Any, ...]:
        def gain(foot: Any, lift: Any) -> Any:
            payoff = p[1] * (self.g + lift) * (state[0] + foot) / state[2] + p[3] * lift
            return payoff if self.uMode == "max" else -payoff

        # The first two controls multiply each other, so the best pair is at a corner.
        (foot, lift), *corners = itertools.product(*zip(self.uMin[:2], self.uMax[:2]))
        for corner in corners:
            is_better = gain(*corner) > gain(foot, lift)
            foot, lift = select(is_better, corner[0], foot), select(is_better, corner[1], lift)
        return foot, lift, best(p[1] + p[5] * state[2] / self.J, self.uMin[2], self.uMax[2], self.uMode)

    def dynamics(self, t: Any, state: Numbers, uOpt: Numbers, dOpt: Numbers) -> tuple[Any, ...]:
        sway = (self.g + uOpt[1]) * (state[0] + uOpt[0]) / state[2] + uOpt[2]
        return state[1], sway, state[3], uOpt[1], state[5], state[2] * uOpt[2] / self.J
