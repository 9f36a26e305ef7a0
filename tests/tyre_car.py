"""A car with tyre forces beside another: seven states, and controls that enter in no simple way."""

import itertools

import numpy as np

import bigdp

MASS, INERTIA, FRONT, REAR, FRICTION, STIFFNESS = 1964.0, 2900.0, 1.5, 1.37, 0.9, 150e3


def lateral_force(slip, load, longitudinal):
    """The Fiala brush model, with what friction the longitudinal force leaves."""
    limit = np.sqrt(np.maximum((FRICTION * load) ** 2 - longitudinal**2, 1.0))
    share = np.clip(STIFFNESS * np.tan(slip) / (3 * limit), -1, 1)
    return -limit * (3 * share - 3 * share * abs(share) + share**3)


class TyreCar(bigdp.System):
    disturbances = bigdp.Box([-0.3, -3], [0.3, 2])

    def __init__(self, angles=18, forces=40):
        self.controls = bigdp.Finite(
            list(itertools.product(np.linspace(-0.3, 0.3, angles), np.linspace(-9e3, 5e3, forces)))
        )

    def dynamics(self, t, x, u, d):
        ahead, aside, heading, vx, vy, other_speed, yaw_rate = x
        steer, force = u
        front_x = np.where(force < 0, 0.6 * force, 0.0)
        rear_x = force - front_x
        weight = MASS * 9.81 / (FRONT + REAR)
        front_y = lateral_force(np.arctan2(vy + FRONT * yaw_rate, vx) - steer, weight * REAR - 0.16 * force, front_x)
        rear_y = lateral_force(np.arctan2(vy - REAR * yaw_rate, vx), weight * FRONT + 0.16 * force, rear_x)
        across = front_y * np.cos(steer) + front_x * np.sin(steer)
        along = front_x * np.cos(steer) - front_y * np.sin(steer)
        return (
            other_speed * np.cos(heading) - vx + aside * yaw_rate,
            other_speed * np.sin(heading) - vy - ahead * yaw_rate,
            d[0] - yaw_rate,
            (along + rear_x) / MASS + yaw_rate * vy,
            (across + rear_y) / MASS - yaw_rate * vx,
            d[1],
            (FRONT * across - REAR * rear_y) / INERTIA,
        )


def car_problem(car, nodes, **options):
    grid = bigdp.Grid([-15, -5, -1.5, 2, -2, 2, -1], [15, 5, 1.5, 12, 2, 12, 1], nodes)
    return bigdp.Reachability(car, grid, lambda x: np.hypot(x[0], x[1]) - 2.5, goal="avoid", **options)
