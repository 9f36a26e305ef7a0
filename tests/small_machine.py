"""Makes tiny grids behave like huge ones: small chunks, and budgets that count grid data alone."""

import math

import numpy as np

import bigdp
from bigdp import chunking
from bigdp.engine import resources
from bigdp.engine.plan import PlanInputs
from bigdp.engine.stepping import plan_resident, sizing


def shrink(monkeypatch, chunk_bytes):
    monkeypatch.setattr(chunking, "chunk_bytes_for", lambda grid_bytes: chunk_bytes)
    monkeypatch.setattr(resources, "baseline", lambda threads: 0)
    monkeypatch.setattr(sizing, "_BATCH_NODES", chunk_bytes // 4)
    monkeypatch.setattr(sizing, "_BOOKKEEPING", 0)
    monkeypatch.setattr(plan_resident, "cache_bytes", lambda threads: 16 * chunk_bytes)


def budget_range(problem, threads=1):
    """The least memory that works, and the least that keeps the grid in RAM."""
    method, cut = _method_and_chunking(problem)

    def outcome(memory):
        conditions = PlanInputs(cut, resources.Resources(memory, threads, 0), True, False, None)
        try:
            return 1 if method.plan(conditions).streamed else 2
        except bigdp.BigdpError:
            return 0

    def least(level):
        low, high = 2**20, 2**31
        while high - low > 2048:
            middle = int(math.sqrt(low * high))
            low, high = (low, middle) if outcome(middle) >= level else (middle, high)
        return high

    return least(1), least(2)


def _method_and_chunking(problem):
    from bigdp.methods.choose import method_for

    traced = problem.traced()
    return method_for(traced), chunking.choose_chunking(traced.grid.shape, traced.dtype)


def same_bits(first, second):
    first, second = np.asarray(first), np.asarray(second)
    return first.shape == second.shape and first.dtype == second.dtype and first.tobytes() == second.tobytes()
