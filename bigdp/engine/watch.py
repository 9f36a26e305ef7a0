"""Deciding when a solve checkpoints, and when it stops early."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bigdp.errors import Stopped
from bigdp.units import format_seconds

_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)
_CHECKPOINT_SHARE = 0.04
_PASSES_PER_RUN = 8
DEFAULT_CHECKPOINT_SECONDS = 300.0
GRACE_SECONDS = 3.0  # how long a stopping solve may go on in order to save its work


def checkpoint_interval(requested: float | None, cost: float) -> float:
    """By default the interval stretches until checkpoints take only a small share of the time."""
    return max(DEFAULT_CHECKPOINT_SECONDS, cost / _CHECKPOINT_SHARE) if requested is None else requested


class _Interrupt(BaseException):
    """Not an Exception, which the code that it interrupts might catch."""


class Watch:
    """The clock and the signals of one solve."""

    def __init__(self, checkpoint_every: float | None = None, max_time: float | None = None) -> None:
        self.started = self._last_commit = time.monotonic()
        self._checkpoint_every, self._max_time = checkpoint_every, max_time
        self._signal: signal.Signals | None = None
        self._interruptible = self._has_committed = False
        self.commit_cost = 0.0  # seconds: an estimate at first, then the last one measured

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Python lets only its main thread catch signals."""
        is_main = threading.current_thread() is threading.main_thread()
        before = {number: signal.signal(number, self._on_signal) for number in _SIGNALS if is_main}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
        # The solve finished before it could stop. A signal that would have ended the script must still do so.
        if self._signal is not None and before[self._signal] in (signal.SIG_DFL, signal.default_int_handler):
            raise self.stop()

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """For long work that never calls `check` and has nothing to save, such as planning and compiling."""
        try:
            try:
                self._interruptible = True
                if self._signal is None:
                    yield
            finally:
                self._interruptible = False
        except _Interrupt:
            pass
        if self._signal is not None:
            raise self.stop()

    def _on_signal(self, number: int, frame: Any) -> None:
        is_second_ctrl_c = number == signal.SIGINT and self._signal is signal.SIGINT
        self._signal = signal.Signals(number)
        if self._interruptible:
            self._interruptible = False
            raise _Interrupt
        if is_second_ctrl_c:
            raise KeyboardInterrupt

    def _time_left(self) -> float:
        return float("inf") if self._max_time is None else self.started + self._max_time - time.monotonic()

    @property
    def stopping(self) -> bool:
        return self._signal is not None or self._time_left() <= 0

    def check(self, unless_done_in: float = GRACE_SECONDS) -> None:
        """Raise if the solve must stop now; call it a few times a second. Work that is nearly saved may go on."""
        if self.stopping and unless_done_in >= GRACE_SECONDS:
            raise self.stop()

    def stop(self) -> BaseException:
        """Ctrl-C stays a KeyboardInterrupt, so that it also ends the loop of a script."""
        if self._signal is signal.SIGINT:
            return KeyboardInterrupt()
        if self._signal is not None:
            return Stopped(f"Stopped by {self._signal.name}. Run the same command to resume.")
        advice = "" if self._has_committed else " Nothing new was saved in that time, so it may need a longer limit."
        limit = format_seconds(self._max_time or 0)
        return Stopped(f"Stopped by the time limit of {limit}. Run the same command to resume.{advice}")

    def should_save_and_stop(self, next_pass: float) -> bool:
        """Whether a solve in RAM should commit now and then stop, given the seconds that one more pass takes."""
        if self.stopping:
            return self.commit_cost < GRACE_SECONDS
        margin = 1.5 if self._has_committed else 4  # an unknown disk may be far slower than the estimate
        return self._time_left() < next_pass + margin * self.commit_cost

    def checkpoint_due(self) -> bool:
        return time.monotonic() - self._last_commit >= checkpoint_interval(self._checkpoint_every, self.commit_cost)

    def committed(self) -> None:
        self._last_commit, self._has_committed = time.monotonic(), True

    @property
    def longest_pass(self) -> float | None:
        """Seconds, for planning. A stop loses the pass under way, so several must fit within a time limit."""
        limits = (self._checkpoint_every, self._max_time and self._max_time / _PASSES_PER_RUN)
        return min((limit for limit in limits if limit is not None), default=None)
