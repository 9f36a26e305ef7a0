"""Running tiles as tasks on dask.distributed. Grid data moves through the store; tasks return only checksums."""

import logging
import pickle
import tempfile
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import distributed

from bigdp.engine.disk import nearest_folder
from bigdp.engine.resources import Resources
from bigdp.engine.watch import Watch
from bigdp.engine.worker import Facts, probe, run_task
from bigdp.errors import BigdpError, InputError
from bigdp.model import checks
from bigdp.store.paths import Paths
from bigdp.units import format_bytes, parse_bytes
from bigdp.version import VERSION

_DEFAULT_SHARE, _PAUSE_SHARE = 0.6, 0.8  # of a worker's limit: dask spills at 0.7 and pauses at 0.8
_POLL_SECONDS, _REMINDER_SECONDS, _PROBE_SECONDS = 0.2, 30.0, 60.0
_PATIENCE_SECONDS, _FIRST_PATIENCE_SECONDS = 5.0, 30.0
_log = logging.getLogger("bigdp")


@dataclass(frozen=True)
class _Task:
    number: int
    worker: str
    began: float


class Cluster:
    """Each worker has one task at a time. dask re-runs the task of a worker that dies; the task of one that is only
    slow or frozen is repeated on an idle worker, and whichever ends first counts."""

    def __init__(self, client: Any, watch: Watch, paths: Paths) -> None:
        if not isinstance(client, distributed.Client) or client.asynchronous:
            raise InputError(f"client is {checks.shown(client)}, but must be a synchronous dask.distributed.Client.")
        self._client, self._watch, self._paths = client, watch, paths
        self._memory, self._longest, self._next_reminder = 0, 0.0, 0.0
        self._usable: dict[str, bool] = {}
        self._probes: dict[str, Any] = {}
        self._abandoned: dict[Any, str] = {}  # repeats that lost, and the workers that they still occupy

    def resources(self, memory: Any, threads: Any) -> Resources:
        """Check every worker, and find what the least of them has."""
        with (
            self._reporting(),
            tempfile.NamedTemporaryFile(dir=nearest_folder(self._paths.root), prefix=".bigdp-") as mark,
        ):
            while not (facts := self._probe_all(mark.name)):
                self._idle()
        sharing = Counter(own.host for own in facts.values())
        default = min(int(_DEFAULT_SHARE * x.memory_limit) or x.free_memory // sharing[x.host] for x in facts.values())
        self._memory = default if memory is None else parse_bytes(memory)
        for worker, own in facts.items():
            if fault := self._fault(own):
                raise InputError(f"Worker {worker} {fault}")
        self._usable = dict.fromkeys(facts, True)
        count = min(own.threads for own in facts.values()) if threads is None else int(threads)
        return Resources(self._memory, count, max(own.baseline for own in facts.values()), len(facts))

    def _probe_all(self, path: str) -> dict[str, Facts]:
        probes = {worker: self._submit_probe(worker, path) for worker in self._workers()}
        deadline = time.monotonic() + _PROBE_SECONDS
        while time.monotonic() < deadline and (
            waiting := [x for x in self._workers() if x in probes and not probes[x].done()]
        ):
            self._wait([probes[worker] for worker in waiting])
        for worker, future in probes.items():
            if future.status == "error":
                raise InputError(f"Worker {worker} cannot run bigdp ({future.exception()!r}); install bigdp {VERSION}.")
        return {worker: future.result() for worker, future in probes.items() if future.status == "finished"}

    def _submit_probe(self, worker: str, path: str) -> Any:
        return self._client.submit(probe, path, workers=[worker], pure=False)

    def _fault(self, facts: Facts) -> str | None:
        if facts.version != VERSION:
            return f"has bigdp {facts.version}, but the client has {VERSION}; install the same version on both."
        if not facts.sees_path:
            return f"cannot see the store at {self._paths.root}; put it on a file system shared under the same path."
        if facts.memory_limit and self._memory > _PAUSE_SHARE * facts.memory_limit:
            return (
                f"would be paused by dask: memory is {format_bytes(self._memory)}, over 80% of its limit of "
                f"{format_bytes(facts.memory_limit)}. Lower `memory`, or raise the worker's limit."
            )
        return None

    def map(self, function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
        """Yield (item, function(shared, item)) for each item, once, as they finish. Tasks must be idempotent."""
        payload, queue, running = pickle.dumps((function, shared)), deque(range(len(items))), dict[Any, _Task]()
        try:
            with self._reporting():
                while queue or running:
                    for worker in self._idle_workers(running):
                        if (number := queue.popleft() if queue else self._straggler(running)) is not None:
                            future = self._client.submit(run_task, VERSION, payload, items[number], pure=False,
                                                         workers=[worker], allow_other_workers=True)  # fmt: skip
                            running[future] = _Task(number, worker, time.monotonic())
                    self._wait(list(running))
                    for future in list(running):
                        if future in running and future.status in ("finished", "error", "cancelled"):
                            yield from self._collect(future, running, queue, items)
        finally:
            with suppress(Exception):
                self._client.cancel(list(running))

    def _collect(
        self, future: Any, running: dict[Any, _Task], queue: deque[int], items: Sequence[Any]
    ) -> Iterator[tuple[Any, Any]]:
        try:
            result = future.result(timeout=_PATIENCE_SECONDS)
        except TimeoutError:  # the worker that holds the result has gone, or has frozen
            queue.append(running[future].number)
            self._abandoned[future] = running.pop(future).worker
            return
        task = running.pop(future)
        self._longest = max(self._longest, time.monotonic() - task.began)
        for repeat in [other for other, own in running.items() if own.number == task.number]:
            self._abandoned[repeat] = running.pop(repeat).worker
        if task.number in queue:
            queue.remove(task.number)
        yield items[task.number], result

    def _idle_workers(self, running: dict[Any, _Task]) -> list[str]:
        present = self._workers()
        for worker in present:
            self._vet(worker)
        usable = [worker for worker in present if self._usable.get(worker)]
        if not usable and not self._probes.keys() & present:
            self._idle()
        self._abandoned = {future: worker for future, worker in self._abandoned.items() if not future.done()}
        busy = {task.worker for task in running.values()} | set(self._abandoned.values())
        return [worker for worker in usable if worker not in busy]

    def _vet(self, worker: str) -> None:
        """A worker that joins late and is unfit is left out, rather than ending a long run."""
        if worker in self._usable:
            return
        if worker not in self._probes:
            self._probes[worker] = self._submit_probe(worker, str(self._paths.work))
        elif self._probes[worker].done():
            future = self._probes.pop(worker)
            fault = self._fault(future.result()) if future.status == "finished" else "cannot run bigdp."
            self._usable[worker] = fault is None
            if fault:
                _log.warning("Not using worker %s: it %s", worker, fault)

    def _straggler(self, running: dict[Any, _Task]) -> int | None:
        patience = max(_PATIENCE_SECONDS, 3 * self._longest) if self._longest else _FIRST_PATIENCE_SECONDS
        latest = {task.number: task.began for task in running.values()}
        return next((number for number, began in latest.items() if time.monotonic() - began > patience), None)

    def _workers(self) -> list[str]:
        if self._client.status != "running":
            raise ConnectionError(f"the client is {self._client.status}")
        return list(self._client.nthreads())

    def _wait(self, futures: list[Any]) -> None:
        self._watch.check()
        if not futures:
            return time.sleep(_POLL_SECONDS)
        with suppress(TimeoutError):
            distributed.wait(futures, timeout=_POLL_SECONDS, return_when="FIRST_COMPLETED")

    def _idle(self) -> None:
        if time.monotonic() >= self._next_reminder:
            self._next_reminder = time.monotonic() + _REMINDER_SECONDS
            _log.warning("The cluster has no workers; waiting for one to join. It is safe to stop and resume later.")
        self._wait([])

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except distributed.KilledWorker as error:
            raise BigdpError(
                "Workers keep dying on the same task; their logs say why. If they ran out of memory, lower `memory`. "
                "The last checkpoint is safe: run the same command again to resume."
            ) from error
        except (ConnectionError, distributed.comm.CommClosedError, distributed.CancelledError) as error:
            raise BigdpError(
                f"The connection to the dask scheduler was lost ({error}). The last checkpoint is safe: run the same "
                "command again to resume."
            ) from error
