"""How the command ends: its exit codes, and stopping on a signal."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

FAILED = 1
BAD_INPUT = 2
STOPPED = 75  # EX_TEMPFAIL: the same command resumes
_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)


def complain(message: object, code: int) -> int:
    with suppress(OSError):  # the log may be on the very disk that is full, and the exit code must survive that
        print(f"bigdp: {'' if code == STOPPED else 'error: '}{message}", file=sys.stderr, flush=True)
    return code


def code_when_stalled() -> int:
    """For a run that ran out of time with nothing saved. A job that requeues itself on STOPPED asks for a failure."""
    return FAILED if os.environ.get("BIGDP_REQUIRE_PROGRESS", "0") not in ("", "0") else STOPPED


def _stop_now(number: int, frame: Any) -> None:
    # An exception raised here could be swallowed by the user's code or by a library that is being imported.
    with suppress(OSError):
        os.write(2, f"bigdp: Stopped by {signal.Signals(number).name}. Run the same command to resume.\n".encode())
    os._exit(code_when_stalled() if number == signal.SIGUSR1 else STOPPED)


@contextmanager
def stopping_on_signals(*, last_act: bool) -> Iterator[None]:
    """Exit at once on a signal. `solve` takes the signals over for as long as it has a store open.

    If this is the process's `last_act`, they are ignored afterwards, so a late one cannot change the exit code.
    """
    before = {number: signal.signal(number, _stop_now) for number in _SIGNALS}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_IGN if last_act else handler)
