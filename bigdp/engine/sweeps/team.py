"""Sweeping chunks with several threads, and no data races.

The order of a sweep is cut into one stretch for each thread. In a round, each thread updates private copies of the
next few chunks of its stretch, and reads all other chunks as they were when the round began. The copies then take the
place of the originals. So nothing is read while it is written, and the result depends on no timing.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import islice
from typing import TypeVar

import numpy as np

from bigdp.engine.sweeps.activity import Activity
from bigdp.engine.sweeps.shelf import Shelf, Tick
from bigdp.engine.sweeps.work import Rewrite, Update

Item = TypeVar("Item")
Result = TypeVar("Result")
Done = list[tuple[int, int, float]]  # a chunk, the slot of its new values, and its change


class Team:
    """Each thread takes up to `batch` chunks in a round, and needs that many spare slots."""

    def __init__(self, shelf: Shelf, threads: int, batch: int) -> None:
        self.shelf, self._threads, self._batch = shelf, threads, batch
        self._others = ThreadPoolExecutor(max(1, threads - 1), thread_name_prefix="bigdp-compute")

    def close(self) -> None:
        self._others.shutdown()

    def _together(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        others = [self._others.submit(function, item) for item in items[1:]]
        try:
            return [function(items[0]), *(other.result() for other in others)]
        except BaseException:
            wait(others)
            raise

    def _rounds(self, chunks: Sequence[int], tick: Tick) -> Iterator[Sequence[int]]:
        for start in range(0, len(chunks), self._threads):
            yield chunks[start : start + self._threads]
            tick()

    def survey(self, update: Update, chunks: Sequence[int], tick: Tick) -> Iterator[tuple[int, np.ndarray]]:
        for some in self._rounds(chunks, tick):
            yield from zip(some, self._together(update.survey, some))

    def rewrite(self, rewrite: Rewrite, chunks: Sequence[int], tick: Tick, *, read: bool) -> None:
        """One chunk at a time: a rewrite takes memory of its own, and may read a user's array."""
        shelf = self.shelf
        shelf.hold(chunks, tick, read=read)
        for chunk in chunks:
            rewrite(chunk, shelf.chunking.view(chunk, shelf.buffer(chunk)))
            shelf.unsaved.add(chunk)
            tick()

    def sweep(
        self, update: Update, activity: Activity, order: Sequence[int], backwards: int, tick: Callable[[float], None]
    ) -> dict[int, float]:
        """Sweep those of the chunks that are due. All that they read must be held. Returns the change in each."""
        shelf, changes = self.shelf, {}
        stretches = [deque(order)]
        while stretches := self._shared_out(stretches):
            slots = [[shelf.free.pop() for _ in range(self._batch)] for _ in stretches]
            tasks = list(zip(stretches, slots))
            for done in self._together(lambda task: self._advance(update, activity.private(), backwards, *task), tasks):
                for chunk, slot, change in done:
                    changes[chunk] = change
                    self.accept(activity, chunk, slot, change)
            shelf.free += [slot for unused in slots for slot in unused]
            tick(1 - sum(map(len, stretches)) / len(order))
        return changes

    def accept(self, activity: Activity, chunk: int, slot: int, change: float) -> None:
        self.shelf.place(chunk, slot)
        activity.record(chunk, change)
        if change:
            self.shelf.unsaved.add(chunk)

    def _shared_out(self, stretches: list[deque[int]]) -> list[deque[int]]:
        """A thread with nothing left takes the far end of the longest stretch."""
        stretches = [stretch for stretch in stretches if stretch]
        while 0 < len(stretches) < self._threads and len(longest := max(stretches, key=len)) > 1:
            stretches.append(deque(islice(longest, len(longest) - len(longest) // 2, None)))
            for _ in stretches[-1]:
                longest.pop()
        return stretches

    def _advance(
        self, update: Update, activity: Activity, backwards: int, stretch: deque[int], slots: list[int]
    ) -> Done:
        shelf, done = self.shelf, []
        addresses, size = shelf.addresses.copy(), shelf.chunking.nbytes
        while stretch and slots:
            chunk = stretch.popleft()
            if activity.is_due(chunk):
                slot = slots.pop()
                old, new = shelf.buffer(chunk), shelf.pool.buffer(slot)
                new[:size], addresses[chunk] = old[:size], shelf.address(slot)
                activity.begin(chunk)
                done.append((chunk, slot, update.sweep(chunk, addresses, old, new, backwards)))
                activity.record(chunk, done[-1][2])
        return done
