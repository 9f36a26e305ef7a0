"""The same numbers as hj_reachability."""

import hj_reachability as hj
import jax.numpy as jnp
import numpy as np
import pytest

import bigdp

ACCURACY = {"upwind1": "low", "eno2": "medium", "weno3": "high", "weno5": "very_high"}


class Boat(bigdp.System):
    controls, disturbances = bigdp.Box([-1, -0.5], [1, 0.5]), bigdp.Box([-0.2], [0.2])

    def dynamics(self, t, x, u, d):
        heading, _, y, speed, turn = x
        return turn, speed * np.cos(heading) + d[0] * y, speed * np.sin(heading), u[0] - 0.3 * speed, u[1] * speed


class PeerBoat(hj.ControlAndDisturbanceAffineDynamics):
    def __init__(self):
        limits, gust = jnp.array([1, 0.5]), jnp.array([0.2])
        super().__init__("min", "max", hj.sets.Box(-limits, limits), hj.sets.Box(-gust, gust))

    def open_loop_dynamics(self, x, time):
        return jnp.array([x[4], x[3] * jnp.cos(x[0]), x[3] * jnp.sin(x[0]), -0.3 * x[3], 0])

    def control_jacobian(self, x, time):
        return jnp.array([[0, 0], [0, 0], [0, 0], [1, 0], [0, x[3]]])

    def disturbance_jacobian(self, x, time):
        return jnp.array([[0], [x[2]], [0], [0], [0]])


CASES = {
    "air3d": (
        bigdp.systems.Air3D(), hj.systems.Air3d(1.0, 1.0), "avoid", [0, 1],
        bigdp.Grid([-4, -4, -np.pi], [4, 4, np.pi], [41, 38, 30], periodic=[2]),
    ),
    "boat5d": (
        Boat(), PeerBoat(), "reach", [1, 2],
        bigdp.Grid([-np.pi, -2, -2, 0.2, -1], [np.pi, 2, 2.5, 2, 1], [12, 15, 13, 7, 6], periodic=[0]),
    ),
}  # fmt: skip


@pytest.mark.parametrize("scheme", ACCURACY)
@pytest.mark.parametrize("case", CASES)
def test_values_agree(case, scheme):
    system, twin, goal, axes, grid = CASES[case]
    disc = bigdp.shapes.ball([0.1, 0.2], 0.7, axes=axes)
    result = bigdp.solve(
        bigdp.Reachability(system, grid, disc, goal=goal, times=[0.2, 0.5], scheme=scheme), progress=False
    )

    box = hj.sets.Box(np.array(grid.lower), np.array(grid.upper))
    lattice = hj.Grid.from_lattice_parameters_and_boundary_conditions(box, grid.shape, periodic_dims=grid.periodic)
    target = jnp.hypot(lattice.states[..., axes[0]] - 0.1, lattice.states[..., axes[1]] - 0.2) - 0.7
    settings = hj.SolverSettings.with_accuracy(
        ACCURACY[scheme], value_postprocessor=lambda t, v: jnp.minimum(v, target)
    )
    expected = hj.solve(settings, twin, lattice, np.array([0, -0.2, -0.5]), target, progress_bar=False)[1:]
    assert abs(expected[-1] - target).max() > 0.1
    error = abs(result.values[:] - expected)
    assert error.max() < 1e-3  # rounding may tip an ENO choice at a few nodes
    assert np.quantile(error, 0.99) < 2e-4
