"""The JSON record of a run: settings, versions, timings and why it stopped."""

import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from importlib.metadata import version
from typing import Any

from bigdp.engine.job import Job
from bigdp.engine.plan import Plan
from bigdp.errors import Stopped
from bigdp.version import VERSION


def _now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")


@contextmanager
def recording(job: Job, plan: Plan, settings: dict[str, Any]) -> Iterator[None]:
    """Written at the start too, so a run that was killed outright is the one with no end."""
    if job.writer is None:
        yield
        return
    versions = {name: version(name) for name in ("numba", "llvmlite", "numpy", "zarr")}
    run = {
        "outcome": "running",
        "started": _now(),
        "settings": settings,
        "versions": {"bigdp": VERSION, "python": platform.python_version(), **versions},
        "plan": plan.to_dict(),
        "first_step": job.mark.steps,
    }
    job.writer.write_run_record(run)
    outcome, reason = "finished", "every time was reached" if job.times else "the sweeps ended"
    try:
        yield
    except BaseException as error:
        outcome = "stopped" if isinstance(error, Stopped | KeyboardInterrupt) else "failed"
        reason = "Stopped by SIGINT." if isinstance(error, KeyboardInterrupt) else str(error)
        raise
    finally:
        reason = "converged" if outcome == "finished" and job.mark.converged else reason
        timings = {"seconds": time.monotonic() - job.watch.started, **job.timings}
        run |= {"outcome": outcome, "reason": reason, "ended": _now(), "last_step": job.mark.steps, "timings": timings}
        with suppress(OSError):  # on a full disk, the error that ended the run is the one to report
            job.writer.write_run_record(run)
