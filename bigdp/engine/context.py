"""One run of a solve: where its results go, and who is watching."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bigdp.engine.checkpoint_timer import CheckpointTimer
from bigdp.engine.chunk_cache import copy_grid
from bigdp.engine.io_threads import io_threads
from bigdp.engine.progress import Progress
from bigdp.engine.stop_policy import StopPolicy
from bigdp.store.metadata import Header
from bigdp.store.reader import Answer
from bigdp.store.record import COMPANION, Snapshot, SolverState
from bigdp.store.writer import Writer

if TYPE_CHECKING:
    from bigdp.engine.cluster import Cluster

Buffers = Sequence[np.ndarray]  # a grid in RAM: the bytes of each chunk
OnStep = Callable[[float, np.ndarray], object]
_TIMED_WRITES = 16  # before their rate says how long the rest will take


class Outgrown(Exception):
    """Raised just after a commit: so many workers have joined that the rest of the solve should be planned anew."""

    def __init__(self, workers: int) -> None:
        self.workers = workers


class RunContext:
    """What a method works with. It starts from `state` and `mark`, and commits until every frame is kept.

    A frame is a kept time or, for an answer without times, the one result. A method may commit a companion with
    its state: a second grid, of which only the latest values are held.
    """

    def __init__(
        self, header: Header, times: tuple[float, ...] | None, writer: Writer | None, stop_policy: StopPolicy,
        progress: Progress, cluster: "Cluster | None" = None, on_step: OnStep | None = None,
        checkpoints: CheckpointTimer | None = None, threads: int = 1,
    ) -> None:  # fmt: skip
        self.header, self.times, self.writer = header, times, writer
        self.stop_policy, self.progress, self.cluster = stop_policy, progress, cluster
        self.on_step = on_step
        self.chunking = header.chunking
        self.frames = 1 if times is None else len(times)
        self.mark = writer.record.mark if writer else SolverState()
        self.timings = {"compile_seconds": 0.0, "checkpoint_seconds": 0.0}
        self._in_memory: list[Buffers] = []
        self._companion_in_memory: Buffers = ()
        self.checkpoints = checkpoints or CheckpointTimer()
        self._threads = threads

    @property
    def state(self) -> Snapshot | None:
        return self.writer.record.state if self.writer else None

    @property
    def companion(self) -> Snapshot | None:
        return self.writer.record.companion if self.writer else None

    @property
    def kept(self) -> int:
        return len(self.writer.record.kept if self.writer else self._in_memory)

    def commit(
        self, checksums: np.ndarray | None, mark: SolverState, keep: int = 0, companion: np.ndarray | None = None
    ) -> None:
        """Commit chunks that are already written, as a checkpoint or as the next `keep` frames.

        With no checksums, the values are those of the last commit.
        """
        assert self.writer is not None
        for _ in range(max(1, keep)):
            own = self._working_copy() if checksums is None else checksums
            self.writer.commit(own, mark, keep > 0, companion)
            self.mark, checksums = mark, None
            self.checkpoints.restart()
            self.stop_policy.has_saved = True
        if self.cluster and self.kept < self.frames and (workers := self.cluster.grown_to()):
            raise Outgrown(workers)

    def _working_copy(self) -> np.ndarray:
        """The checksums of the state as working chunks, which are made first if it is a kept time."""
        assert self.writer is not None and self.state is not None
        if self.state.frame is None:
            return self.state.checksums
        files = self.writer.files
        return copy_grid(self.chunking, partial(files.read, self.state), files.write, self.stop_policy.check)

    def commit_resident(self, buffers: Buffers, mark: SolverState, keep: int = 0, companion: Buffers = ()) -> None:
        """The same for chunks in RAM. Without a store, the buffers of the last frame become the answer."""
        if self.writer is None:
            is_last = self.kept + keep == self.frames
            frame = buffers if is_last or not keep else [buffer[: self.chunking.nbytes].copy() for buffer in buffers]
            self._in_memory += [frame] * keep
            self._companion_in_memory = companion if self.header.has_arrival else ()
            self.mark = mark
            return
        began = time.monotonic()
        if self.kept + keep == self.frames and not self.header.has_arrival:
            companion = ()
        checksums = self._write(buffers, "", after=len(companion))
        self.commit(checksums, mark, keep, self._write(companion, COMPANION) if companion else None)
        self.checkpoints.cost = time.monotonic() - began
        self.timings["checkpoint_seconds"] += self.checkpoints.cost

    def should_save_and_stop(self, next_pass: float) -> bool:
        return self.writer is not None and self.stop_policy.should_save_and_stop(next_pass, self.checkpoints.cost)

    def between_passes(self, buffers: Buffers, mark: SolverState, pass_seconds: float, companion: Buffers = ()) -> None:
        """For a solve in RAM: checkpoint if one is due, and stop if asked, saving the work if there is time."""
        if self.writer is not None and mark.steps > self.mark.steps:
            must_stop = self.should_save_and_stop(pass_seconds)
            if must_stop or (self.checkpoints.is_due and not self.stop_policy.stopping):
                self.commit_resident(buffers, mark, 0, companion)
            if must_stop:
                raise self.stop_policy.stop()
        self.stop_policy.check()

    def _write(self, buffers: Buffers, prefix: str, after: int = 0) -> np.ndarray:
        """`after` more chunks have to follow these before the work is safe."""
        assert self.writer is not None
        checksums = np.zeros(len(buffers), np.uint64)
        write = partial(self.writer.files.write, prefix=prefix)
        with io_threads(self._threads) as threads:
            began = time.monotonic()
            for index, checksum in enumerate(threads.map(write, range(len(buffers)), buffers)):
                checksums[index] = checksum
                if index >= _TIMED_WRITES:
                    left = len(buffers) + after - (index + 1)
                    self.stop_policy.check(unless_saved_in=(time.monotonic() - began) * left / (index + 1))
        return checksums

    def answer_in_memory(self) -> Answer:
        answer = self._answer_of(self._in_memory, self.times)
        if not self._companion_in_memory:
            return answer
        return replace(answer, arrival=self._answer_of([self._companion_in_memory], None))

    def _answer_of(self, frames: Sequence[Buffers], times: tuple[float, ...] | None) -> Answer:
        chunking = self.chunking

        def chunk(frame: int, index: int, verify: bool) -> np.ndarray:
            return chunking.view(index, frames[frame][index])

        return Answer(self.header, times, len(frames), self.mark, True, None, chunk)
