"""A rough price for a stencil, good enough to choose a schedule and to tell minutes from hours."""

import numpy as np

from bigdp.expr.graph import Expr, walk
from bigdp.kernels.stencils.stencil import Stencil
from bigdp.kernels.symbols import RARELY
from bigdp.machine import this_machine

# Cycles for one vector on a recent x86 core. Anything unlisted is a library call for each lane.
_CYCLES = {
    **dict.fromkeys(("add", "sub", "mul", "neg", "abs", "min", "max", "select", "lt", "le", "eq"), 0.4),
    **dict.fromkeys(("and", "or", "not", "floor", "ceil", "rint", "power_of_two", "copysign"), 0.5),
    **{"const": 0.0, "symbol": 0.7, RARELY: 0.0, "minmod": 1.6, "div": 2.0, "sqrt": 3.0, "take": 20.0},
}
_CALL_CYCLES = 250.0
_SEARCH_CYCLES = 3.0  # for each member, to keep the best
_HERTZ = 3.0e9
_CACHE_SHARE = 0.25  # of the shared cache: neighbours further apart than this come from main memory


def seconds_per_node(stencil: Stencil, in_cache: bool = False) -> float:
    """On one core. `in_cache` says that its input is there, as it is for all but the first of a fused stage."""
    operations = [current for current in stencil.spec.operations if current.value not in stencil.constants]
    cycles = sum(map(_cycles, operations))
    shape, itemsize = stencil.grid.shape, np.dtype(stencil.chunking.dtype).itemsize
    spans = itemsize * np.cumprod(np.array((1, *shape[::-1]), float))
    machine = this_machine()
    cached = _CACHE_SHARE * machine.shared_cache
    far = [halo for (_, axis), halo in stencil.spec.halos.items() if 2 * halo * spans[-2 - axis] > cached]
    streams = 0 if in_cache else 2 * sum(far) + 3 * (spans[-1] > cached)
    lanes = min(stencil.spec.rows.lanes, machine.register_bytes // np.dtype(stencil.chunking.arithmetic).itemsize)
    return float((cycles + 4) / lanes / _HERTZ + streams * itemsize / machine.core_bandwidth)


def _cycles(current: Expr) -> float:
    if current.op != "search":
        return _CYCLES.get(current.op, _CALL_CYCLES)
    search = current.value
    body = [part for part in walk([search.body]) if part.args]
    own = sum(_CYCLES["symbol"] if part.args[-1] is search.member else _cycles(part) for part in body)
    return search.count * (own + _SEARCH_CYCLES)
