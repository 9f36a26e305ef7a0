"""Deciding when a solve in RAM writes a checkpoint."""

import time

DEFAULT_CHECKPOINT_SECONDS = 300.0
_CHECKPOINT_SHARE = 0.04


def checkpoint_interval(requested: float | None, cost: float) -> float:
    """By default the interval stretches until checkpoints take only a small share of the time."""
    return max(DEFAULT_CHECKPOINT_SECONDS, cost / _CHECKPOINT_SHARE) if requested is None else requested


class CheckpointTimer:
    """The time since the last commit. `cost` is the seconds that one takes: an estimate, until one has been timed."""

    def __init__(self, interval: float | None = None, cost: float = 0.0) -> None:
        self.cost = cost
        self._interval = interval
        self._last_commit = time.monotonic()

    @property
    def interval(self) -> float:
        return checkpoint_interval(self._interval, self.cost)

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._last_commit >= self.interval

    def restart(self) -> None:
        self._last_commit = time.monotonic()
