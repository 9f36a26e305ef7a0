"""One writer at a time. The operating system frees the lock when its holder dies."""

import errno
import fcntl
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from bigdp.errors import StoreError
from bigdp.store.paths import Paths

_TRIES, _PAUSE = 20, 0.05  # `is_locked` holds the lock for an instant, so one refusal proves nothing


def _try_lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno in (errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOLCK):
            raise StoreError(
                f"The store's file system does not support locks ({error.strerror}), so two solves could write to it "
                "at once. Mount it with locking (on Lustre, the option `flock`), or put the store elsewhere."
            ) from error
        raise
    return True


@contextmanager
def locked(paths: Paths) -> Iterator[None]:
    with open(paths.lock, "a+b", buffering=0) as file:
        for _ in range(_TRIES):
            if _try_lock(file.fileno(), fcntl.LOCK_EX):
                break
            time.sleep(_PAUSE)
        else:
            holder = paths.lock.read_text(errors="replace") or "another process"
            raise StoreError(
                f"{paths.root} is locked: another solve is running in it ({holder}). Wait for it or stop it; the "
                "lock frees itself when that process ends."
            )
        try:
            with suppress(OSError):  # only a courtesy, which must not keep a solve from freeing space on a full disk
                file.truncate(0)
                file.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
            yield
        finally:
            with suppress(OSError):
                file.truncate(0)
            fcntl.flock(file.fileno(), fcntl.LOCK_UN)  # closing is not enough if a forked child shares the file


def is_locked(paths: Paths) -> bool:
    try:
        with open(paths.lock, "rb") as file:
            return not _try_lock(file.fileno(), fcntl.LOCK_SH)
    except (FileNotFoundError, StoreError):  # where there are no locks, there is no writer
        return False
