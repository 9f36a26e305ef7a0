"""The chunk cache, and the sweeping solvers' use of it."""

import signal
import threading
from contextlib import closing

import numpy as np
import pytest
import sweep_models as models

import bigdp
from bigdp.chunking import Chunking
from bigdp.engine.chunk_cache import copy_grid
from bigdp.engine.progress import Progress
from bigdp.engine.sweeps.cache import SweepCache
from bigdp.errors import Stopped
from bigdp.store.reader import read_contents, verify

CHUNKING = Chunking((12, 8), (1, 8), "float32")


class SlowFiles:
    """Chunk k holds the byte k, and no write ends before it is let through."""

    def __init__(self):
        self.gate, self.reads, self.written = threading.Event(), [], {}

    def read(self, snapshot, chunk, buffer):
        self.reads.append(chunk)
        buffer[:] = self.written.get(chunk, chunk)

    def write(self, chunk, buffer):
        assert self.gate.wait(60)
        self.written[chunk] = int(buffer[0])
        return 1000 + chunk


def test_reads_and_writes_overlap_the_work_and_no_change_is_lost():
    files = SlowFiles()
    with closing(SweepCache(CHUNKING, 7, files, threads=1)) as cache:
        cache.hold([0, 1, 2], lambda: None, spare=1)
        cache.buffer(1)[:] = 101
        cache.unsaved.add(1)
        cache.save()
        cache.hold([2, 3, 4], lambda: None, spare=1)
        cache.prefetch([4, 5, 6, 7], [2, 3, 4], 1, lambda: None)
        assert set(cache.slots) == {1, 2, 3, 4, 5, 6} and not files.written
        cache.hold([4, 5, 6, 7, 8, 9], files.gate.set, spare=1)
        cache.hold([1], lambda: None)
        assert cache.flush(lambda: None) == {1: 1001} and cache.buffer(1)[0] == 101
        assert sorted(files.reads) == [0, 1, 1, *range(2, 10)]
        assert all(cache.addresses()[chunk] == cache.buffer(chunk).ctypes.data for chunk in cache.slots)


def test_a_copy_writes_each_chunk_as_it_was_read():
    files = SlowFiles()
    checksums = copy_grid(CHUNKING, lambda chunk, buffer: files.read(None, chunk, buffer), files.write, files.gate.set)
    assert checksums.tolist() == list(range(1000, 1012)) and files.written == {k: k for k in range(12)}


def test_a_streamed_sweep_that_is_stopped_keeps_the_windows_that_it_has_done(monkeypatch, tmp_path):
    problem = models.wandering((40, 12, 12))
    expected = models.values(problem, threads=1)
    models.shrink(monkeypatch, 4 * 144)
    options = {"store": tmp_path, "threads": 1, "memory": models.budget(problem, 0.4)}
    before = []

    def stop_midway(progress, done, note=""):
        if 1.6 < done < 2 and not before:
            before.append(read_contents(tmp_path).record)
            signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch, pytest.raises(Stopped):
        patch.setattr(Progress, "update", stop_midway)
        bigdp.solve(problem, progress=False, **options)
    after = read_contents(tmp_path).record
    assert after.mark == before[0].mark and (after.state.checksums != before[0].state.checksums).any()
    assert verify(tmp_path)[1] == []
    np.testing.assert_allclose(models.values(problem, **options), expected, atol=1e-3)
