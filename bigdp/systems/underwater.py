"""An underwater vehicle that tracks a planner under waves."""

import numpy as np

from bigdp.model import checks
from bigdp.model.sets import Box
from bigdp.model.system import System
from bigdp.systems.bounds import Number, Rates, Vector

_GRAVITY = 9.81
_MASS, _DISPLACED_MASS = 116.0, 116.2
_ADDED_MASS_X, _ADDED_MASS_Z = -167.6, -383.0
_LINEAR_DRAG_X, _LINEAR_DRAG_Z = 26.9, 0.0
_QUADRATIC_DRAG_X, _QUADRATIC_DRAG_Z = 241.3, 256.6


class Underwater6D(System):
    """State: the tracking error (xa, za), the velocity through the water (ur, wr), and the position (x, z), z down.

    The controls are the two thrusts. The disturbances are the planner's velocity, then errors in x', z', ur' and wr'.
    """

    controls = Box([-6, -15], [6, 15])
    disturbances = Box([-0.2, -0.15, -0.02, -0.02, -0.01, -0.01], [0.2, 0.15, 0.02, 0.02, 0.01, 0.01])

    def __init__(self, wave_amplitude: float = 2.0, wave_frequency: float = np.pi / 2) -> None:
        self.wave_amplitude = checks.number(wave_amplitude, "wave_amplitude", at_least=0)
        self.wave_frequency = checks.number(wave_frequency, "wave_frequency", above=0)

    def dynamics(self, t: Number, x: Vector, u: Vector, d: Vector) -> Rates:
        _, _, ur, wr, position, depth = x
        frequency = self.wave_frequency
        wavenumber = frequency**2 / _GRAVITY
        swell = self.wave_amplitude * frequency * np.exp(-wavenumber * depth)
        phase = wavenumber * position - frequency * t
        flow_x, flow_z = swell * np.cos(phase), -swell * np.sin(phase)
        strain, shear = wavenumber * flow_z, wavenumber * flow_x
        over_ground_x, over_ground_z = ur + flow_x, wr + flow_z
        lift = _DISPLACED_MASS - _MASS

        force_x = (
            -strain * (_DISPLACED_MASS - _ADDED_MASS_X) * ur
            - lift * frequency * flow_z
            + strain * over_ground_x
            + shear * over_ground_z
            - (_LINEAR_DRAG_X + _QUADRATIC_DRAG_X * abs(ur)) * ur
            + 3.2 * u[0]
        )
        force_z = (
            strain * (_DISPLACED_MASS - _ADDED_MASS_Z) * wr
            + lift * (frequency * flow_x - _GRAVITY)
            + shear * over_ground_x
            - strain * over_ground_z
            - (_LINEAR_DRAG_Z + _QUADRATIC_DRAG_Z * abs(wr)) * wr
            + 0.6 * u[0]
            + u[1]
        )
        x_rate, z_rate = over_ground_x + d[2], over_ground_z + d[3]
        return (
            x_rate - d[0],
            z_rate - d[1],
            force_x / (_MASS - _ADDED_MASS_X) + d[4],
            force_z / (_MASS - _ADDED_MASS_Z) + d[5],
            x_rate,
            z_rate,
        )
