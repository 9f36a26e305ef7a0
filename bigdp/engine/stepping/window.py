"""Running a program: the window of chunks in RAM, with reads ahead of it and writes behind it."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigdp.chunking import Chunking
from bigdp.engine.buffer_pool import BufferPool
from bigdp.engine.context import io_threads
from bigdp.engine.stepping.wavefront import Wave, Wavefront
from bigdp.engine.stepping.workload import Stage, Update
from bigdp.engine.thread_pool import NotFinite, ThreadPool

Reader = Callable[[int, np.ndarray], None]  # (chunk, buffer)
Writer = Callable[[int, np.ndarray], int]  # (chunk, buffer) -> checksum
_NODES_PER_CALL = 2**25  # between looks at the clock and at signals


@dataclass
class Outcome:
    changes: np.ndarray  # the largest, for each stage
    outputs: dict[int, int] = field(default_factory=dict)  # by chunk: its checksum if written, or else its slot


@dataclass(frozen=True)
class Window:
    pool: BufferPool
    free: list[int]  # used as a stack: the slot dropped last is the likeliest to be in the cache
    thread_pool: ThreadPool
    reads: ThreadPoolExecutor
    writes: ThreadPoolExecutor

    def run(
        self, wavefront: Wavefront, update: Update, stages: Sequence[Stage],
        inputs: Mapping[str, Reader | Sequence[int]], writer: Writer | None, tick: Callable[[float], None],
    ) -> Outcome:  # fmt: skip
        """An input is a reader, or the slots that hold it. `tick` hears what share is done, and may raise to stop."""
        return _Run(self, wavefront, update, stages, inputs, writer, tick).all_waves()


@contextmanager
def open_window(chunking: Chunking, slots: int, threads: int) -> Iterator[Window]:
    with ExitStack() as stack:
        thread_pool = ThreadPool(threads, chunking.nodes)
        stack.callback(thread_pool.close)
        reads, writes = stack.enter_context(io_threads()), stack.enter_context(io_threads())
        yield Window(BufferPool(chunking, slots), list(reversed(range(slots))), thread_pool, reads, writes)


class _Run:
    def __init__(
        self, window: Window, wavefront: Wavefront, update: Update, stages: Sequence[Stage],
        inputs: Mapping[str, Reader | Sequence[int]], writer: Writer | None, tick: Callable[[float], None],
    ) -> None:  # fmt: skip
        self.window, self.pool, self.wavefront, self.update, self.stages = (
            window,
            window.pool,
            wavefront,
            update,
            stages,
        )
        self.inputs, self.writer, self.tick = inputs, writer, tick
        # One row for each layer, and a last for inputs that a stage does not use.
        self.addresses = np.zeros((len(wavefront.layers) + 1, wavefront.chunks), np.int64)
        self.flat = self.addresses.reshape(-1)
        self.slots: dict[int, int] = {}
        for name in sorted(name for name in wavefront.held if name in wavefront.layers):
            self._assign(wavefront.number(name), range(wavefront.chunks), inputs[name])
        self.calls = [update.call(stage) for stage in stages]
        self.frames = [self._frame(stage) for stage in range(len(stages))]
        self.entries = [(call.function, frame.ctypes.data) for call, frame in zip(self.calls, self.frames)]
        self.loading: dict[int, Future[None]] = {}
        self.writing: deque[tuple[int, int, Future[int]]] = deque()
        self.queued: list[tuple[int, list[int]]] = []
        self.done, self.waiting, self.total = 0, 0, wavefront.work
        self.outcome = Outcome(np.zeros(len(stages)))

    def _frame(self, stage: int) -> np.ndarray:
        link, call, wavefront = self.wavefront.links[stage], self.calls[stage], self.wavefront
        rows = [
            len(wavefront.layers) if x is None else wavefront.number(x) for x in (stage, link.stencil, *link.others)
        ]
        start, stride = self.addresses.ctypes.data, self.addresses.strides[0]
        return np.array([call.arguments, *(start + row * stride for row in rows)], np.int64)

    def _assign(self, layer: int, chunks: Any, slots: Any) -> None:
        first, start, stride = layer * self.wavefront.chunks, self.pool.start, self.pool.stride
        for chunk, slot in zip(chunks, slots):
            self.slots[first + chunk] = slot
            self.flat[first + chunk] = start + slot * stride

    def all_waves(self) -> Outcome:
        for wave in self.wavefront.waves:
            self._load(wave)
            for stage, chunks, drops in wave.batches:
                self._assign(stage, chunks, self._take(len(chunks)))
                self.queued.append((stage, chunks))
                self.waiting += len(chunks)
                self.window.free.extend(map(self.slots.pop, drops))
                if stage == len(self.stages) - 1:
                    self._deliver(chunks)
                if self.waiting * self.pool.chunking.nodes >= _NODES_PER_CALL:
                    self._compute()
        self._compute()
        while self.writing:
            self._finish_write()
        return self.outcome

    def _load(self, wave: Wave) -> None:
        if wave.loads:
            self._compute()  # queued batches may still need what was dropped from the free slots
        for value, slot in zip(wave.loads, self._take(len(wave.loads))):
            layer, chunk = divmod(value, self.wavefront.chunks)
            self._assign(layer, [chunk], [slot])
            reader: Any = self.inputs[str(self.wavefront.layers[layer])]
            self.loading[value] = self.window.reads.submit(reader, chunk, self.pool.buffer(slot))
        for value in wave.arrivals:
            self._wait(self.loading.pop(value))

    def _take(self, count: int) -> list[int]:
        free = self.window.free
        while len(free) < count or (self.writing and self.writing[0][2].done()):
            self._finish_write()
        # In the order they were dropped, so that each thread mostly overwrites what it has just read.
        return [free.pop() for _ in range(count)][::-1]

    def _deliver(self, chunks: list[int]) -> None:
        first = (len(self.stages) - 1) * self.wavefront.chunks
        if self.writer is None:
            self.outcome.outputs.update((chunk, self.slots[first + chunk]) for chunk in chunks)
            return
        self._compute()
        for chunk in chunks:
            slot = self.slots.pop(first + chunk)
            self.writing.append((chunk, slot, self.window.writes.submit(self.writer, chunk, self.pool.buffer(slot))))

    def _finish_write(self) -> None:
        chunk, slot, write = self.writing.popleft()
        self.outcome.outputs[chunk] = self._wait(write)
        self.window.free.append(slot)

    def _wait(self, transfer: Future[Any]) -> Any:
        while not transfer.done():
            self.tick(self.done / self.total)
            with suppress(TimeoutError):
                transfer.exception(timeout=0.25)
        return transfer.result()

    def _compute(self) -> None:
        if not self.queued:
            return
        try:
            changes = self.window.thread_pool.run([(*self.entries[stage], chunks) for stage, chunks in self.queued])
        except NotFinite as fault:
            raise self._failure(self.queued[fault.batch][0], fault.chunk) from None
        if changes.any():
            np.maximum.at(self.outcome.changes, [stage for stage, _ in self.queued], changes)
        self.done, self.waiting, self.queued = self.done + self.waiting, 0, []
        self.tick(self.done / self.total)

    def _failure(self, stage: int, chunk: int) -> Exception:
        chunking, slot = self.pool.chunking, (self.addresses[stage, chunk] - self.pool.start) // self.pool.stride
        values = chunking.view(chunk, self.pool.buffer(slot))
        inside = np.unravel_index(np.argmin(np.abs(values) < math.inf), values.shape)
        node = tuple(part.start + int(k) for part, k in zip(chunking.box(chunk), inside))
        return self.update.failure(self.stages[stage], node)
