"""The JSON record of a run: settings, versions, timings, warnings and why it stopped."""

import math
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib.metadata import version
from typing import Any

from bigdp.engine.context import RunContext
from bigdp.engine.plan import Plan
from bigdp.engine.progress import timestamp
from bigdp.errors import Stopped, StoreError, WarningLog
from bigdp.version import VERSION


@contextmanager
def recording(
    context: RunContext, plan: Plan, settings: dict[str, Any], log: WarningLog, problem_warnings: list[str]
) -> Iterator[None]:
    """Written at the start and at each warning too, so a run that was killed outright is the one with no end."""
    if context.writer is None:
        yield
        return
    versions = {name: version(name) for name in ("numba", "llvmlite", "numpy", "zarr")}
    run: dict[str, Any] = {
        "outcome": "running",
        "started": timestamp(),
        "settings": {name: None if value == math.inf else value for name, value in settings.items()},
        "versions": {"bigdp": VERSION, "python": platform.python_version(), **versions},
        "plan": plan.to_dict(),
        "first_step": context.mark.steps,
        "warnings": log.messages,
        "problem_warnings": problem_warnings,
    }
    context.writer.write_run_record(run)
    log.on_new = partial(context.writer.write_run_record, run)
    outcome, reason = "finished", "every time was reached" if context.times else "the sweeps ended"
    try:
        yield
    except BaseException as error:
        outcome = "stopped" if isinstance(error, Stopped | KeyboardInterrupt) else "failed"
        reason = "Stopped by SIGINT." if isinstance(error, KeyboardInterrupt) else str(error)
        raise
    finally:
        log.on_new = None
        reason = "converged" if outcome == "finished" and context.mark.converged else reason
        run["timings"] = {"seconds": time.monotonic() - context.stop_policy.started, **context.timings}
        run |= {"outcome": outcome, "reason": reason, "ended": timestamp(), "last_step": context.mark.steps}
        if outcome == "failed":
            with suppress(OSError, StoreError):
                context.writer.tidy()  # on a full disk, this makes room for the record
        with suppress(OSError):  # the error that ended the run is the one to report
            context.writer.write_run_record(run)
