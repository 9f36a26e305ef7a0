"""What can be checked of a large server on a small one: the bits, the plan, and the placing of memory."""

import mmap
import sys
from pathlib import Path

import numpy as np
import pytest
from small_machine import budget_range, same_bits, shrink

import bigdp
from bigdp.engine import numa, thread_pool


def car(shape, scheme, times=0.3):
    grid = bigdp.Grid([-3, -3, 0, -np.pi], [3, 3, 2, np.pi], shape, periodic=[3])
    target = bigdp.shapes.ball([0, 0], 1, axes=[0, 1])
    return bigdp.Reachability(bigdp.systems.Car4D(), grid, target, goal="reach", times=times, scheme=scheme)


@pytest.mark.parametrize("scheme", ["split", "eno2"])
def test_64_threads_give_the_bits_of_one(scheme, monkeypatch, tmp_path):
    shrink(monkeypatch, 4 * 4 * 12 * 16)
    monkeypatch.setattr(thread_pool, "_LEAST_PIECE_NODES", 32)
    monkeypatch.setattr(thread_pool, "pieces_per_chunk", thread_pool.pieces_per_chunk.__wrapped__)
    problem, widths = car((20, 12, 12, 16), scheme), []
    expected = bigdp.solve(problem, threads=1, progress=False).values
    wake = thread_pool.ThreadPool._wake
    monkeypatch.setattr(thread_pool.ThreadPool, "_wake", lambda pool, count: widths.append(count) or wake(pool, count))
    assert same_bits(bigdp.solve(problem, threads=64, progress=False).values, expected)
    assert max(widths) == 64
    memory = budget_range(problem, 64)[1] - 4096
    assert same_bits(bigdp.solve(problem, store=tmp_path, memory=memory, threads=64, progress=False).values, expected)


def test_the_plan_levels_off_at_the_memory_bandwidth(monkeypatch):
    def seconds(threads):
        return bigdp.plan(car(200, "upwind1"), memory="1TB", threads=threads).cpu_seconds

    monkeypatch.setenv("BIGDP_MACHINE", "memory_bandwidth=100GB, shared_cache=32MiB, shared_cache_cpus=64")
    assert seconds(1) / seconds(2) == pytest.approx(2, rel=0.02)
    assert seconds(128) / seconds(256) == pytest.approx(1, rel=0.02)


def test_nodes_are_those_of_the_cpus_in_use(tmp_path):
    for cpu in range(6):
        (tmp_path / f"cpu/cpu{cpu}/node{cpu // 2}").mkdir(parents=True)
    assert numa.nodes_of({0, 1}, tmp_path) == {0} and numa.nodes_of({1, 5}, tmp_path) == {0, 2}


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_kernel_takes_the_policy():
    block = np.frombuffer(mmap.mmap(-1, 2**20, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS), np.uint8)
    if not numa.interleave(block.ctypes.data, block.nbytes, {0}):
        pytest.skip("memory policies are not allowed here")
    assert f"{block.ctypes.data:x} interleave:0" in Path("/proc/self/numa_maps").read_text()
