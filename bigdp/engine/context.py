"""One run of a solve: where its results go, and who is watching."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bigdp.engine.io_threads import io_threads
from bigdp.engine.progress import Progress
from bigdp.engine.watch import Watch
from bigdp.machine import DiskSpeed
from bigdp.store.metadata import Header
from bigdp.store.reader import Answer
from bigdp.store.record import Snapshot, SolverState
from bigdp.store.writer import Writer

if TYPE_CHECKING:
    from bigdp.engine.cluster import Cluster

IO_THREADS = 4


class Outgrown(Exception):
    """Raised just after a commit: so many workers have joined that the rest of the solve should be planned anew."""

    def __init__(self, workers: int) -> None:
        self.workers = workers


class RunContext:
    """What a method works with. It starts from `state` and `mark`, and commits until every frame is kept.

    A frame is a kept time or, for an answer without times, the one result.
    """

    def __init__(
        self, header: Header, times: tuple[float, ...] | None, writer: Writer | None, watch: Watch,
        progress: Progress, cluster: "Cluster | None" = None,
    ) -> None:  # fmt: skip
        self.header, self.times, self.writer = header, times, writer
        self.watch, self.progress, self.cluster = watch, progress, cluster
        self.chunking = header.chunking
        self.frames = 1 if times is None else len(times)
        self.mark = writer.record.mark if writer else SolverState()
        self.timings = {"compile_seconds": 0.0, "checkpoint_seconds": 0.0}
        self._in_memory: list[Sequence[np.ndarray]] = []
        watch.commit_cost = DiskSpeed().seconds(0, self.chunking.grid_bytes) if writer else 0.0

    @property
    def state(self) -> Snapshot | None:
        return self.writer.record.state if self.writer else None

    @property
    def kept(self) -> int:
        return len(self.writer.record.kept if self.writer else self._in_memory)

    def load_state(self, buffers: Sequence[np.ndarray]) -> None:
        """Read the last commit into one buffer per chunk."""
        assert self.writer is not None and self.state is not None
        files, state = self.writer.files, self.state
        with io_threads() as threads:
            for _ in threads.map(lambda index: files.read(state, index, buffers[index]), range(len(buffers))):
                self.watch.check()

    def commit(self, checksums: np.ndarray | None, mark: SolverState, keep: int = 0) -> None:
        """Commit chunks that are already written, as a checkpoint or as the next `keep` frames.

        With no checksums, the values are those of the last commit.
        """
        assert self.writer is not None
        for _ in range(max(1, keep)):
            own = self.writer.working_copy(self.watch.check) if checksums is None else checksums
            self.writer.commit(own, mark, keep > 0)
            self.mark, checksums = mark, None
            self.watch.committed()
        if self.cluster and self.kept < self.frames and (workers := self.cluster.grown_to()):
            raise Outgrown(workers)

    def commit_resident(self, buffers: Sequence[np.ndarray], mark: SolverState, keep: int = 0) -> None:
        """The same for chunks in RAM. Without a store, the buffers of the last frame become the answer."""
        if self.writer is None:
            is_last = self.kept + keep == self.frames
            frame = buffers if is_last or not keep else [buffer[: self.chunking.nbytes].copy() for buffer in buffers]
            self._in_memory += [frame] * keep
            self.mark = mark
            return
        began = time.monotonic()
        self.commit(self._write(buffers), mark, keep)
        self.watch.commit_cost = time.monotonic() - began
        self.timings["checkpoint_seconds"] += self.watch.commit_cost

    def between_passes(self, buffers: Sequence[np.ndarray], mark: SolverState, pass_seconds: float) -> None:
        """For a solve in RAM: checkpoint if one is due, and stop if asked, saving the work if there is time."""
        if self.writer is not None and mark.steps > self.mark.steps:
            must_stop = self.watch.should_save_and_stop(pass_seconds)
            if must_stop or (self.watch.checkpoint_due() and not self.watch.stopping):
                self.commit_resident(buffers, mark)
            if must_stop:
                raise self.watch.stop()
        self.watch.check()

    def _write(self, buffers: Sequence[np.ndarray]) -> np.ndarray:
        assert self.writer is not None
        checksums = np.zeros(len(buffers), np.uint64)
        with io_threads() as threads:
            began = time.monotonic()
            for index, checksum in enumerate(threads.map(self.writer.files.write, range(len(buffers)), buffers)):
                checksums[index] = checksum
                if index >= 4 * IO_THREADS:
                    self.watch.check(unless_done_in=(time.monotonic() - began) * (len(buffers) / (index + 1) - 1))
        return checksums

    def answer_in_memory(self) -> Answer:
        frames, chunking = self._in_memory, self.chunking

        def chunk(frame: int, index: int, verify: bool) -> np.ndarray:
            return chunking.view(index, frames[frame][index])

        return Answer(self.header, self.times, len(frames), self.mark, True, None, chunk)
