"""Models for hj_reachability, in the varied ways that people write them."""

import dataclasses

import hj_reachability as hj
import jax
import jax.numpy as jnp
import numpy as np
from hj_reachability.sets import Ball, Box

NOTHING = Box(jnp.zeros(0), jnp.zeros(0))


def lattice(lower, upper, shape, periodic=None, rules=None):
    domain = Box(np.array(lower, float), np.array(upper, float))
    return hj.Grid.from_lattice_parameters_and_boundary_conditions(domain, shape, rules, periodic)


def disc(grid, radius=0.7):
    return jnp.linalg.norm(grid.states[..., :2] - jnp.array([0.13, -0.21]), axis=-1) - radius


class WindyCar(hj.ControlAndDisturbanceAffineDynamics):
    """Matrices filled in with `.at`, a box that is off centre, and a ball."""

    def __init__(self, control_mode="min", disturbance_mode="max"):
        controls = Box(jnp.array([-1.0, -0.8]), jnp.array([0.4, 1.1]))
        super().__init__(control_mode, disturbance_mode, controls, Ball(jnp.array([0.1, 0.0]), 0.25))

    def open_loop_dynamics(self, state, time):
        return jnp.zeros(4).at[:2].set(state[2] * jnp.stack([jnp.cos(state[3]), jnp.sin(state[3])]))

    def control_jacobian(self, state, time):
        return jnp.eye(4)[:, 2:].at[3, 1].multiply(jnp.tanh(state[2]))

    def disturbance_jacobian(self, state, time):
        return jnp.eye(4, 2)


class CartPole(hj.ControlAndDisturbanceAffineDynamics):
    """A mass matrix, and the gradient of a potential."""

    def __init__(self):
        super().__init__("max", "min", Box(-jnp.ones(1), jnp.ones(1)), NOTHING)

    def _mass(self, angle):
        return jnp.array([[1.5, 0.4 * jnp.cos(angle)], [0.4 * jnp.cos(angle), 0.6]])

    def open_loop_dynamics(self, state, time):
        position, velocity = jnp.split(state, 2)
        force = -jax.grad(lambda q: jnp.cos(q[1]))(position) + jnp.array(
            [0.4 * velocity[1] ** 2 * jnp.sin(state[1]), 0]
        )
        return jnp.concatenate([velocity, jnp.linalg.solve(self._mass(state[1]), force)])

    def control_jacobian(self, state, time):
        return jnp.vstack([jnp.zeros((2, 1)), jnp.linalg.inv(self._mass(state[1]))[:, :1]])

    def disturbance_jacobian(self, state, time):
        return jnp.zeros((4, 0))


class Drifter(hj.ControlAndDisturbanceAffineDynamics):
    """A tide that grows with time, drag from a table, and `lax.cond`."""

    def __init__(self):
        super().__init__("min", "min", Ball(jnp.zeros(2), 0.8), Box(jnp.array([-0.1]), jnp.array([0.2])))

    def open_loop_dynamics(self, state, time):
        drag = jnp.interp(state[2:], jnp.array([-1.0, -0.2, 0.3, 1.0]), jnp.array([-0.6, -0.05, 0.1, 0.7]))
        tide = jax.lax.cond(state[1] > 0.03, lambda: 0.5 * jnp.sin(2 * time), lambda: 0.1 * time)
        return jnp.hstack([state[2:] + jnp.array([tide, 0]), -drag])

    def control_jacobian(self, state, time):
        return jnp.block([[jnp.zeros((2, 2))], [jnp.eye(2)]])

    def disturbance_jacobian(self, state, time):
        return jax.nn.one_hot(1, 4)[:, None]


class Bicycle(hj.Dynamics):
    """Steering that is not affine, with its own optimum and its own bound on the speeds."""

    def __init__(self):
        super().__init__("min", "max", Box(jnp.array([-1.0, -0.5]), jnp.array([1.0, 0.4])), None)

    def __call__(self, state, control, disturbance, time):
        _, _, speed, heading = state
        return jnp.array([speed * jnp.cos(heading), speed * jnp.sin(heading), control[0], speed * jnp.tan(control[1])])

    def optimal_control_and_disturbance(self, state, time, grad_value):
        return self.control_space.extreme_point(-grad_value[2:] * jnp.array([1, state[2]])), jnp.zeros(0)

    def partial_max_magnitudes(self, state, time, value, grad_value_box):
        return jnp.abs(self(state, self.control_space.max_magnitudes, None, time))


@dataclasses.dataclass(eq=False)
class Discounted(WindyCar):
    """A Hamiltonian of its own, which holds the value, and a cost from a small network."""

    rate: float = 0.5

    def __post_init__(self):
        super().__init__("max", "min")
        self.layers = [np.random.default_rng(0).normal(size=shape) / 3 for shape in ((4, 2), (1, 4))]

    def hamiltonian(self, state, time, value, grad_value):
        cost = (self.layers[1] @ jax.nn.softplus(self.layers[0] @ state[:2]))[0]
        return super().hamiltonian(state, time, value, grad_value) - self.rate * value + 0.2 * cost


CAR_BOX = ([-2, -2.2, 0.1, -np.pi], [2.1, 2, 1.5, np.pi])
# The dynamics, the corners of a grid for it, and its periodic axis
MODELS = {
    "windy car": (WindyCar, CAR_BOX, 3),
    "cart-pole": (CartPole, ([-2, -np.pi, -1, -1.5], [2, np.pi, 1.2, 1.5]), 1),
    "drifter": (Drifter, ([-2, -2, -1, -1.1], [2, 2.1, 1.2, 1]), None),
    "bicycle": (Bicycle, CAR_BOX, 3),
    "discounted": (Discounted, CAR_BOX, 3),
}
