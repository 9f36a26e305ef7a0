"""Windows: runs of chunks that fit in RAM together with all that they read."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bigdp.engine.sweeps.active_set import ActiveSet
from bigdp.engine.sweeps.parallel_sweep import ParallelSweep
from bigdp.engine.sweeps.planner import Schedule
from bigdp.engine.sweeps.shelf import Tick
from bigdp.engine.sweeps.work import Update, direction, in_order


@dataclass(frozen=True)
class Outcome:
    """Of one window. `changes` has an entry for each chunk that was swept: the sum over its repeats."""

    changes: dict[int, float]
    checksums: dict[int, int]


def cut_windows(active_set: ActiveSet, count: int, capacity: int, longest: int) -> list[range]:
    """A chunk that reads more than `capacity` chunks is a window of its own."""
    starts, held = [0], np.zeros(count, bool)
    for chunk in range(count):
        held[active_set.reads(chunk)] = True
        if chunk > starts[-1] and (np.count_nonzero(held) > capacity or chunk - starts[-1] == longest):
            starts.append(chunk)
            held[:] = False
            held[active_set.reads(chunk)] = True
    return [range(start, stop) for start, stop in zip(starts, [*starts[1:], count])]


def sweep_window(
    team: ParallelSweep,
    schedule: Schedule,
    update: Update,
    active_set: ActiveSet,
    window: range,
    number: int,
    tick: Tick,
) -> Outcome:
    """Load a window, sweep it until it settles or has had its repeats, and write what changed."""
    shelf, changes = team.shelf, dict[int, float]()
    needed = np.zeros(shelf.chunking.count, bool)
    for chunk in window:
        needed[active_set.reads(chunk)] = True
    if np.count_nonzero(needed) > schedule.capacity:
        return Outcome({window[0]: _sweep_far(team, update, active_set, window[0], tick)}, shelf.save(tick))
    shelf.hold(np.flatnonzero(needed).tolist(), tick, spare=schedule.slots - schedule.capacity)
    for repeat in range(schedule.repeats):
        backwards = direction(number + repeat, len(shelf.chunking.shape))
        order = in_order(window, shelf.chunking.counts, backwards)
        swept = team.sweep(update, active_set, order, backwards, lambda share: tick())
        for chunk, change in swept.items():
            changes[chunk] = changes.get(chunk, 0.0) + change
        if not swept:
            break
    return Outcome(changes, shelf.save(tick))


def _sweep_far(team: ParallelSweep, update: Update, active_set: ActiveSet, chunk: int, tick: Tick) -> float:
    """Half of the slots are lent to the update, and what the chunk reads goes through the others."""
    shelf, reads = team.shelf, active_set.reads(chunk).tolist()
    spare = (shelf.pool.slots - 3) // 2
    group = shelf.pool.slots - 3 - spare
    shelf.hold([chunk], tick, spare=2 + spare)
    new, zeros, *lent = (shelf.free.pop() for _ in range(2 + spare))
    shelf.pool.buffer(zeros)[:] = 0

    def visit() -> Iterator[np.ndarray]:
        for start in range(0, len(reads), group):
            present = reads[start : start + group]
            shelf.hold(list({chunk, *present}), tick)
            addresses = np.full(shelf.chunking.count, shelf.address(zeros))
            addresses[present] = shelf.addresses[present]
            yield addresses
            tick()

    active_set.begin(chunk)
    buffers = [shelf.pool.buffer(slot) for slot in lent]
    change = update.sweep_far(chunk, visit, shelf.buffer(chunk), shelf.pool.buffer(new), buffers)
    team.accept(active_set, chunk, new, change)
    shelf.free += [zeros, *lent]
    return change
