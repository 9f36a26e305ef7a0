"""Running a program: the window of chunks in RAM, with reads ahead of it and writes behind it."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdp.chunking import Chunking
from bigdp.engine.buffer_pool import BufferPool
from bigdp.engine.io_threads import io_threads
from bigdp.engine.stepping.dataflow import Arithmetic, Dataflow
from bigdp.engine.stepping.wavefront import Wave, Wavefront
from bigdp.engine.thread_pool import Batch, NotFinite, ThreadPool

Reader = Callable[[int, np.ndarray], None]  # (chunk, buffer)
Writer = Callable[[int, np.ndarray], int]  # (chunk, buffer) -> checksum
_NODES_PER_CALL = 2**25  # between looks at the clock and at signals
Changes = dict[str, np.ndarray]  # for each carried grid, its largest change in each step


@dataclass
class Outcome:
    """What a pass, or some tiles of it, gave."""

    changes: np.ndarray  # the largest, for each stage
    outputs: dict[str, dict[int, int]]  # by name and chunk: its checksum if written, or else its slot

    @staticmethod
    def empty(flow: Dataflow) -> "Outcome":
        return Outcome(np.zeros(len(flow.stages)), {name: {} for name in flow.outputs})

    def merge(self, part: "Outcome") -> None:
        self.changes = np.maximum(self.changes, part.changes)
        for name, chunks in part.outputs.items():
            self.outputs[name].update(chunks)

    def step_changes(self, flow: Dataflow) -> Changes:
        return {name: self.changes[ends] for name, ends in flow.step_ends.items()}

    def in_order(self, name: str) -> list[int]:
        chunks = self.outputs[name]
        return [chunks[chunk] for chunk in range(len(chunks))]


@dataclass(frozen=True)
class Window:
    pool: BufferPool
    free: list[int]  # used as a stack: the slot dropped last is the likeliest to be in the cache
    thread_pool: ThreadPool
    reads: ThreadPoolExecutor
    writes: ThreadPoolExecutor

    def run(
        self, wavefront: Wavefront, arithmetic: Arithmetic,
        inputs: Mapping[str, Reader | Sequence[int]], writers: Mapping[str, Writer], tick: Callable[[float], None],
    ) -> Outcome:  # fmt: skip
        """An input is a reader, or the slots that hold it. `tick` hears what share is done, and may raise to stop."""
        return _Run(self, wavefront, arithmetic, inputs, writers, tick).all_waves()


@contextmanager
def open_window(chunking: Chunking, slots: int, threads: int) -> Iterator[Window]:
    with ExitStack() as stack:
        thread_pool = ThreadPool(threads, chunking.nodes)
        stack.callback(thread_pool.close)
        reads, writes = stack.enter_context(io_threads(threads)), stack.enter_context(io_threads(threads))
        yield Window(BufferPool(chunking, slots), list(reversed(range(slots))), thread_pool, reads, writes)


class _Run:
    def __init__(
        self, window: Window, wavefront: Wavefront, arithmetic: Arithmetic,
        inputs: Mapping[str, Reader | Sequence[int]], writers: Mapping[str, Writer], tick: Callable[[float], None],
    ) -> None:  # fmt: skip
        self.window, self.pool, self.wavefront, self.arithmetic = window, window.pool, wavefront, arithmetic
        self.inputs, self.writers, self.tick = inputs, writers, tick
        self.output_names = {position: name for name, position in wavefront.flow.outputs.items()}
        self.addresses = np.zeros((len(wavefront.layers), wavefront.chunks), np.int64)
        self.flat = self.addresses.reshape(-1)
        self.slots: dict[int, int] = {}
        for name in sorted(name for name in wavefront.held if name in wavefront.layers):
            self._assign(wavefront.number(name), range(wavefront.chunks), inputs[name])
        self.calls = arithmetic.calls()
        self.frames, starts = self._frames()
        self.entries = [(call.function, start) for call, start in zip(self.calls, starts)]
        self.loading: dict[int, Future[None]] = {}
        self.writing: deque[tuple[int, int, Future[int]]] = deque()
        self.queued: list[tuple[int, Sequence[int]]] = []
        self.done, self.waiting, self.total = 0, 0, wavefront.work
        self.outcome = Outcome.empty(wavefront.flow)

    def _frames(self) -> tuple[np.ndarray, list[int]]:
        """The frames of all the stages in one array, and the address of each."""
        table, stride = self.addresses.ctypes.data, self.addresses.strides[0]
        words: list[int] = []
        offsets = []
        for position, (call, links) in enumerate(zip(self.calls, self.wavefront.flow.links)):
            offsets.append(len(words))
            words += [call.arguments, table + position * stride]
            words += [table + self.wavefront.number(link.layer) * stride for link in links]
        frames = np.array(words, np.int64)
        start = frames.ctypes.data
        return frames, [start + offset * frames.itemsize for offset in offsets]

    def _assign(self, layer: int, chunks: Any, slots: Any) -> None:
        first, start, stride = layer * self.wavefront.chunks, self.pool.start, self.pool.stride
        for chunk, slot in zip(chunks, slots):
            self.slots[first + chunk] = slot
            self.flat[first + chunk] = start + slot * stride

    def all_waves(self) -> Outcome:
        for wave in self.wavefront.waves:
            self._load(wave)
            for stage, chunks, drops, writes in wave.moves:
                self._assign(stage, chunks, self._take(len(chunks)))
                self.queued.append((stage, chunks))
                self.waiting += len(chunks)
                self.window.free.extend(map(self.slots.pop, drops))
                if writes:
                    self._write(writes)
                if self.waiting * self.pool.chunking.nodes >= _NODES_PER_CALL:
                    self._compute()
        self._compute()
        while self.writing:
            self._finish_write()
        for name, position in self.wavefront.flow.outputs.items():
            if name not in self.writers:
                chunks = self.wavefront.chunks
                self.outcome.outputs[name] = {chunk: self.slots[position * chunks + chunk] for chunk in range(chunks)}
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

    def _write(self, values: Sequence[int]) -> None:
        self._compute()
        for value in values:
            position, chunk = divmod(value, self.wavefront.chunks)
            writer, slot = self.writers[self.output_names[position]], self.slots.pop(value)
            self.writing.append((value, slot, self.window.writes.submit(writer, chunk, self.pool.buffer(slot))))

    def _finish_write(self) -> None:
        value, slot, write = self.writing.popleft()
        position, chunk = divmod(value, self.wavefront.chunks)
        self.outcome.outputs[self.output_names[position]][chunk] = self._wait(write)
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
        stages = self.wavefront.flow.stages
        batches = [Batch(*self.entries[stage], chunks, stages[stage].blocks) for stage, chunks in self.queued]
        try:
            changes = self.window.thread_pool.run(batches)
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
        return self.arithmetic.failure(stage, node)
