"""The threads that read and write chunks."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from bigdp.machine import this_machine


@contextmanager
def io_threads(compute_threads: int = 1) -> Iterator[ThreadPoolExecutor]:
    """Enough of them to feed that many compute threads. On the way out, transfers that have not begun are dropped."""
    threads = ThreadPoolExecutor(this_machine().io_threads_for(compute_threads), thread_name_prefix="bigdp-io")
    try:
        yield threads
    finally:
        threads.shutdown(cancel_futures=True)
