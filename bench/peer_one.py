"""One hj_reachability solve of the twin of a shipped config. Prints JSON."""

import json
import sys
import time
from typing import Any

import harness
import hj_reachability as hj
import jax.numpy as jnp
import numpy as np

ACCURACY = {"upwind1": "low", "eno2": "medium", "weno5": "very_high"}


class Car(hj.ControlAndDisturbanceAffineDynamics):
    """car4d, or car5d, whose turn rate is a state."""

    def __init__(self, ndim: int) -> None:
        self.ndim = ndim
        limits = jnp.array([1.5, 1.0])
        super().__init__("min", "max", hj.sets.Box(-limits, limits), hj.sets.Box(jnp.zeros(1), jnp.zeros(1)))

    def open_loop_dynamics(self, x: Any, time: Any) -> Any:
        turning = [0.0] if self.ndim == 4 else [x[4], 0.0]
        return jnp.array([x[2] * jnp.cos(x[3]), x[2] * jnp.sin(x[3]), 0.0, *turning])

    def control_jacobian(self, x: Any, time: Any) -> Any:
        return jnp.eye(self.ndim)[:, jnp.array([2, self.ndim - 1])]

    def disturbance_jacobian(self, x: Any, time: Any) -> Any:
        return jnp.zeros((self.ndim, 1))


class Quadrotor(hj.ControlAndDisturbanceAffineDynamics):
    def __init__(self) -> None:
        tilt, wind = jnp.full(2, np.radians(10)), jnp.full(2, 0.5)
        super().__init__("max", "min", hj.sets.Box(-tilt, tilt), hj.sets.Box(-wind, wind))

    def open_loop_dynamics(self, x: Any, time: Any) -> Any:
        halves = x[:4], x[4:]
        return jnp.array([[v, 9.81 * jnp.tan(a), w - 8 * a, -10 * a] for _, v, a, w in halves]).ravel()

    def control_jacobian(self, x: Any, time: Any) -> Any:
        return 10 * jnp.eye(8)[:, 3::4]

    def disturbance_jacobian(self, x: Any, time: Any) -> Any:
        return jnp.eye(8)[:, ::4]


class Game(hj.Dynamics):
    """game7d or game8d. hj_reachability has no product of discs, so the Hamiltonian is written out."""

    def __init__(self, ndim: int) -> None:
        super().__init__("min", "max", None, None)
        self.ndim = ndim

    def __call__(self, x: Any, u: Any, d: Any, time: Any) -> Any:
        return jnp.concatenate([u, d])

    def optimal_control_and_disturbance(self, x: Any, time: Any, p: Any) -> Any:
        units = [hj.utils.unit_vector(p[k : k + 2]) for k in range(0, self.ndim, 2)]
        return -units[0], 1.5 * jnp.concatenate(units[1:])

    def partial_max_magnitudes(self, x: Any, time: Any, value: Any, box: Any) -> Any:
        return jnp.array([1.0, 1.0] + [1.5] * (self.ndim - 2))


def twin(config: str, x: Any) -> tuple[Any, Any, Any]:
    """The dynamics, the target and the obstacle."""
    ndim = x.shape[-1]
    if config == "air3d":
        return hj.systems.Air3d(1.0, 1.0), jnp.hypot(x[..., 0], x[..., 1]) - 0.5, None
    if config.startswith("car"):
        return Car(ndim), jnp.hypot(x[..., 0], x[..., 1] - 1) - 0.7, None
    if config == "quadrotor8d":
        return Quadrotor(), 1.5 - jnp.maximum(jnp.abs(x[..., 0]), jnp.abs(x[..., 4])), None
    box = jnp.maximum(jnp.abs(x[..., 0] - 0.7), jnp.abs(x[..., 1] - 0.2)) - 0.1
    gaps = [jnp.hypot(x[..., 0] - x[..., k], x[..., 1] - (x[..., k + 1] if k + 1 < ndim else 0)) for k in (2, 4, 6)]
    return Game(ndim), box, jnp.min(jnp.array(gaps), axis=0) - 0.1


def main(config: str, grid: dict[str, Any], scheme: str, horizon: float, save: str) -> harness.Row:
    box = hj.sets.Box(np.array(grid["lower"]), np.array(grid["upper"]))
    lattice = hj.Grid.from_lattice_parameters_and_boundary_conditions(
        box, tuple(grid["shape"]), periodic_dims=tuple(grid["periodic"])
    )
    dynamics, target, obstacle = twin(config, lattice.states)

    def after_step(time: Any, values: Any) -> Any:
        values = jnp.minimum(values, target)
        return values if obstacle is None else jnp.maximum(values, -obstacle)

    settings = hj.SolverSettings.with_accuracy(ACCURACY[scheme], value_postprocessor=after_step)
    start, seconds = after_step(0, target), []
    for duration in (0.0, horizon):  # the first call only compiles
        began = time.perf_counter()
        values = hj.step(settings, dynamics, lattice, 0.0, start, -duration, progress_bar=False).block_until_ready()
        seconds.append(time.perf_counter() - began)
    np.save(save, values)
    return {"compile_seconds": seconds[0], "seconds": seconds[1], "peak": harness.peak_memory()}


if __name__ == "__main__":
    print(json.dumps(main(**json.loads(sys.argv[1]))))
