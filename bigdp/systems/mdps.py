"""Decision processes, for value iteration."""

import itertools
from typing import Any

import numpy as np

from bigdp.model import checks
from bigdp.model.mdp import MDP
from bigdp.systems.bounds import Number, Rates, Vector

Outcomes = list[tuple[float, Rates]]


def _evenly(low: float, high: float, count: int, name: str) -> np.ndarray:
    return np.linspace(low, high, checks.whole(count, name, at_least=2))


class Pendulum(MDP):
    """The swing-up task with the equations of Gymnasium's Pendulum. State (angle from upright, angular speed)."""

    step, max_speed = 0.05, 8.0

    def __init__(self, torques: int = 21, max_torque: float = 2.0) -> None:
        limit = checks.number(max_torque, "max_torque", above=0)
        self.actions = _evenly(-limit, limit, torques, "torques")

    def transition(self, x: Vector, a: Vector) -> Outcomes:
        speed = np.clip(x[1] + (15 * np.sin(x[0]) + 3 * a[0]) * self.step, -self.max_speed, self.max_speed)
        return [(1.0, (x[0] + speed * self.step, speed))]

    def reward(self, x: Vector, a: Vector) -> Number:
        angle = (x[0] + np.pi) % (2 * np.pi) - np.pi
        return -(angle**2 + 0.1 * x[1] ** 2 + 0.001 * a[0] ** 2)


class CartPole(MDP):
    """The balancing task with the equations of Gymnasium's CartPole. State (x, speed, angle, angular speed).

    As there, action 0 pushes left and 1 right, and the task ends when the cart or the pole passes its limit. A step
    earns 1, less `centring` times the squares of x and the angle, each as a share of its limit. Without that, all
    states that can be saved are worth the same, and the greedy action is arbitrary until it is nearly too late.
    """

    actions = np.array([0.0, 1.0])
    step, force, gravity, cart_mass, pole_mass, half_length = 0.02, 10.0, 9.8, 1.0, 0.1, 0.5
    max_position, max_angle = 2.4, np.pi / 15

    def __init__(self, centring: float = 0.5) -> None:
        self.centring = checks.number(centring, "centring", at_least=0, at_most=0.5)

    def transition(self, x: Vector, a: Vector) -> Outcomes:
        position, speed, angle, spin = x
        mass, moment = self.cart_mass + self.pole_mass, self.pole_mass * self.half_length
        push = ((2 * a[0] - 1) * self.force + moment * spin**2 * np.sin(angle)) / mass
        inertia = self.half_length * (4 / 3 - self.pole_mass * np.cos(angle) ** 2 / mass)
        turning = (self.gravity * np.sin(angle) - push * np.cos(angle)) / inertia
        rates = speed, push - moment * turning * np.cos(angle) / mass, spin, turning
        return [(1.0, tuple(value + rate * self.step for value, rate in zip(x, rates)))]

    def reward(self, x: Vector, a: Vector) -> Number:
        return 1 - self.centring * ((x[0] / self.max_position) ** 2 + (x[2] / self.max_angle) ** 2)

    def terminal(self, x: Vector) -> Any:
        return abs(x[0]) > self.max_position or abs(x[2]) > self.max_angle


class Quadrotor6D(MDP):
    """A quadrotor in a vertical plane. State (x, z, vx, vz, angle, angular speed); action (thrust, torque)."""

    step, gravity = 0.25, 9.81

    def __init__(self, thrusts: int = 16, torques: int = 10) -> None:
        pairs = itertools.product(_evenly(0, 16, thrusts, "thrusts"), _evenly(-20, 20, torques, "torques"))
        self.actions = np.array(list(pairs))

    def transition(self, x: Vector, a: Vector) -> Outcomes:
        rates = x[2], x[3], -a[0] * np.sin(x[4]), a[0] * np.cos(x[4]) - self.gravity, x[5], a[1]
        return [(1.0, tuple(value + rate * self.step for value, rate in zip(x, rates)))]

    def reward(self, x: Vector, a: Vector) -> Number:
        across, up = x[0] + x[2] * self.step, x[1] + x[3] * self.step
        if np.hypot(across - 1, up - 1) <= 0.3:
            return -100.0
        return 20.0 if np.hypot(across - 3, up - 3) <= 0.75 else -1.0
