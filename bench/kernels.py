"""How near the split method's kernels are to one core's limits.

python bench/kernels.py

The arithmetic limit is the pace of a kernel that does nothing but independent sums and minima. The memory limit is the
pace of one that copies a grid too large for the cache. Ghosts and float16's conversions are not counted as work.
"""

import argparse
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

import harness
import numpy as np
import schemes

from bigdp.chunking import Chunking, choose_chunking
from bigdp.expr.graph import least, total
from bigdp.kernels.native.compiler import SIGNATURE
from bigdp.kernels.stencils.kernel import Call, compiled
from bigdp.kernels.stencils.stencil import Stencil
from bigdp.kernels.symbols import CENTRE, VALUE
from bigdp.methods.reachability.method import ReachabilityMethod

CASES = [("chase4d", 50, "float32"), ("three_cars_relative6d", None, "float32"), ("game8d", 17, "float16")]
GRID_BYTES, TIMED_NODES, PIECE_NODES = 2**27, 2**23, 2**15
ROUNDS = 15  # each times everything once, so that a busy spell of the host slows all alike


class Grids:
    """A few grids of noise. Each holds `GRID_BYTES`, and so its chunks repeat."""

    def __init__(self, chunking: Chunking) -> None:
        self.chunking, held = chunking, min(chunking.count, GRID_BYTES // chunking.nbytes)
        noise = np.random.default_rng(0).normal(size=100_003).astype(chunking.dtype)
        self._arrays = [np.resize(noise, (held + 2) * chunking.nodes) for _ in range(4)]
        places = (1 + np.arange(chunking.count) % held) * chunking.nbytes
        self._tables = [array.ctypes.data + places for array in self._arrays]
        self._middle = int(np.ravel_multi_index([count // 2 for count in chunking.counts], chunking.counts))
        self._pieces = chunking.nodes // PIECE_NODES | 1

    def _seconds_per_node(self, call: Call, chunks: Sequence[int], pieces: Sequence[int], of: int) -> float:
        tables = [table.ctypes.data for table in self._tables]
        frame, kernel = np.array([call.arguments, tables[0], *tables[1:] * 3]), SIGNATURE(call.function)
        began, address = time.perf_counter(), frame.ctypes.data
        for piece in pieces:
            for chunk in chunks:
                kernel(address, chunk, piece, of)
        return (time.perf_counter() - began) / (len(chunks) * self.chunking.nodes * len(pieces) / of)

    def in_cache(self, call: Call) -> float:
        return self._seconds_per_node(call, [self._middle] * 50, [self._pieces // 2], self._pieces)

    def from_memory(self, call: Call, blocks: int | None = None) -> float:
        count = min(self.chunking.count // 2, TIMED_NODES // self.chunking.nodes)
        pieces = min(self._pieces, blocks or self._pieces)
        return self._seconds_per_node(call, range(self._middle - count, self._middle), range(pieces), pieces)


def instructions(stencil: Stencil) -> int:
    """A comparison with a choice between its sides is one, and so is a product with the only sum that uses it.

    A minmod is four.
    """
    operations = [one for one in stencil.spec.operations if one.args]
    uses = Counter(arg for one in operations for arg in one.args)
    extremes = [one for one in operations if one.op == "select" and set(one.args[0].args) == set(one.args[1:])]
    sums = [one for one in operations if one.op in ("add", "sub")]
    fused = [one for one in sums if any(arg.op == "mul" and uses[arg] == 1 for arg in one.args)]
    return len(operations) - len(extremes) - len(fused) + 3 * sum(one.op == "minmod" for one in operations)


def measure(name: str, shape: Any, dtype: str) -> list[harness.Row]:
    """A row for each stage of a step."""
    problem = schemes.problem(name, shape, "split")
    problem.dtype = dtype
    method, chunking = ReachabilityMethod(problem.traced()), choose_chunking(problem.grid.shape, dtype)
    grids, step, stages = Grids(chunking), next(method.steps(0)), method._update(chunking)._cycle[0]
    chains = [least(CENTRE * (k + 2) + k, CENTRE) * CENTRE + CENTRE for k in range(16)]
    busy = total(least(*chains[k::4]) for k in range(4))
    probes = [Stencil(problem.grid, chunking, (value,), (VALUE,)) for value in (busy, CENTRE)]
    busy_call, copy_call = (compiled(probe).call(0, {}) for probe in probes)
    rows = []
    for stage in stages:
        kernels = {one.stencil: compiled(one.stencil) for one in stage.operations}
        call, work = stage.call(kernels, step, -1), sum(instructions(one.stencil) for one in stage.operations)
        rounds = [
            (grids.from_memory(call, stage.stage.blocks), grids.in_cache(busy_call), grids.from_memory(copy_call))
            for _ in range(ROUNDS)
        ]
        seconds, busy_seconds, copy_seconds = np.median(rounds, axis=0).tolist()
        axes = sorted({axis for one in stage.operations for _, axis in one.stencil.spec.halos})
        row = {"problem": f"{name}, {dtype}", "axes": " ".join(map(str, axes)), "instructions": work}
        rows.append(row | {
            "ns a node": seconds * 1e9,
            "share of arithmetic limit": busy_seconds / instructions(probes[0]) * work / seconds,
            "of memory limit": copy_seconds / 2 * (len(stage.stage.reads) + 1) / seconds,
        })  # fmt: skip
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.parse_args()
    harness.report("kernels", [row for case in CASES for row in measure(*case)], update_docs=False)


if __name__ == "__main__":
    main()
