"""The threads' sharing of work, with Python functions standing in for kernels."""

import ctypes
import threading
import time

import numpy as np
import pytest

from bigdp.engine.thread_pool import Batch, NotFinite, ThreadPool, pieces_per_chunk

KERNEL = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_int64] * 4)


def run(threads, chunk_nodes, batches, kernel):
    """`kernel(batch, chunk, piece, pieces)` is called for each piece of each batch's chunks."""
    callback, thread_pool = KERNEL(kernel), ThreadPool(threads, chunk_nodes)
    address = ctypes.cast(callback, ctypes.c_void_p).value
    try:
        return thread_pool.run([Batch(address, number, chunks) for number, chunks in enumerate(batches)])
    finally:
        thread_pool.close()


@pytest.mark.parametrize("seed", range(12))
def test_every_piece_is_done_once_and_batches_stay_in_order(seed):
    rng = np.random.default_rng(seed)
    threads, chunk_nodes = int(rng.choice([1, 2, 3, 7, 64])), int(rng.choice([100, 9000, 70_000, 400_000]))
    batches = [rng.permutation(99)[: rng.integers(1, 30)].tolist() for _ in range(6)]
    calls = []

    def kernel(batch, chunk, piece, pieces):
        time.sleep(0)  # lets another thread overtake
        calls.append((batch, chunk, piece))
        return chunk + piece / 100

    changes = run(threads, chunk_nodes, batches, kernel)
    pieces = [pieces_per_chunk(len(chunks), chunk_nodes, threads) for chunks in batches]
    expected = [(k, chunk, piece) for k, chunks in enumerate(batches) for chunk in chunks for piece in range(pieces[k])]
    assert sorted(calls) == sorted(expected)
    assert [call[0] for call in calls] == [call[0] for call in expected]
    assert changes.tolist() == [max(chunks) + (count - 1) / 100 for chunks, count in zip(batches, pieces)]


@pytest.mark.parametrize("threads", [2, 9])
def test_calls_of_any_width_follow_one_another_with_or_without_a_pause(threads):
    rng, calls = np.random.default_rng(threads), []
    callback, thread_pool = (
        KERNEL(lambda call, chunk, *_: calls.append((call, chunk)) or float(call)),
        ThreadPool(threads, 100),
    )
    address = ctypes.cast(callback, ctypes.c_void_p).value
    for call in range(300):
        chunks = list(range(rng.integers(1, 12)))
        assert thread_pool.run([Batch(address, call, chunks)]).tolist() == [call]
        assert sorted(calls) == [(call, chunk) for chunk in chunks]
        calls.clear()
        time.sleep(rng.choice([0, 0, 0, 0.003, 0.01]))
    thread_pool.close()


def test_threads_that_keep_pace_each_take_a_run_of_chunks():
    barrier, taken = threading.Barrier(3, timeout=60), {}

    def kernel(batch, chunk, piece, pieces):
        barrier.wait()
        taken.setdefault(threading.get_ident(), set()).add(chunk)
        return 0.0

    run(3, 70_000, [list(range(12))] * 2, kernel)
    assert sorted(map(sorted, taken.values())) == [[0, 1, 2, 3], [4, 5, 6, 7], [8, 9, 10, 11]]


def test_the_others_finish_the_share_of_a_thread_that_is_held_up():
    calls, rest_is_done = [], threading.Event()

    def kernel(batch, chunk, piece, pieces):
        if chunk == 0:
            rest_is_done.wait(60)
        calls.append(chunk)
        if len(calls) == 19:
            rest_is_done.set()
        return 0.0

    run(2, 100, [list(range(20))], kernel)
    assert calls[-1] == 0


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_no_batch_runs_after_one_that_is_not_finite(threads):
    seen = set()

    def kernel(batch, chunk, piece, pieces):
        seen.add(batch)
        return np.nan if (batch, chunk) == (1, 6) else 1.0

    with pytest.raises(NotFinite) as fault:
        run(threads, 70_000, [list(range(9))] * 4, kernel)
    assert (fault.value.batch, fault.value.chunk, seen) == (1, 6, {0, 1})
