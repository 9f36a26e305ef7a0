"""File operations that survive a power cut, and one message for every I/O failure."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bigdp.errors import StoreError


def sync(path: Path) -> None:
    """Flush a file, or a folder's list of names."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_file(path: Path, content: bytes, scratch: Path) -> None:
    """Replace a file all at once, by way of the folder `scratch`."""
    temporary = scratch / "next.tmp"
    with open(temporary, "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    os.replace(temporary, path)
    sync(path.parent)


def make_folder(path: Path) -> None:
    """Its name is flushed even if it exists, as the process that made it may have died before doing so."""
    if not path.parent.is_dir():
        make_folder(path.parent)
    path.mkdir(exist_ok=True)
    with suppress(PermissionError):  # a parent that may be entered but not listed
        sync(path.parent)


@contextmanager
def reporting_failures(store: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause, remedy = ("The disk is full", "Free some space") if full else ("I/O error", "Mend that")
        raise StoreError(
            f"{cause} at {store if full else error.filename or store}: {error.strerror or error}. The last checkpoint "
            f"is safe. {remedy}, then run the same command again to resume."
        ) from error
