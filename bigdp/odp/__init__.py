"""OptimizedDP's API, and the HeteroCL that its users write, as a layer over bigdp's solver."""

from bigdp.odp.modules import install
from bigdp.odp.script import run_script
from bigdp.odp.systems import to_system

__all__ = ["install", "run_script", "to_system"]
