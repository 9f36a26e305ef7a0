"""`odp.dynamics`: ready-made classes in the old protocol."""

from bigdp.odp.dynamics.cars import (
    DubinsCapture,
    DubinsCar,
    DubinsCar2,
    DubinsCar4D,
    DubinsCar4D2,
    DubinsCar5DAvoid,
    TwoDubins3D,
)
from bigdp.odp.dynamics.others import DubinsAirplane6D, Humanoid_6D, Plane1D, Plane2D, PlaneQuad6D, ROV_WaveBwds_6D

__all__ = [
    "DubinsAirplane6D", "DubinsCapture", "DubinsCar", "DubinsCar2", "DubinsCar4D", "DubinsCar4D2", "DubinsCar5DAvoid",
    "Humanoid_6D", "Plane1D", "Plane2D", "PlaneQuad6D", "ROV_WaveBwds_6D", "TwoDubins3D",
]  # fmt: skip
