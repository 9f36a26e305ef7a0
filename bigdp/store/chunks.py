"""Reading and writing chunk files, each with its checksum.

A working chunk is named after its number and its checksum, and appears under that name only once it is whole. So
writing one can never damage another, however late or often it happens.
"""

import errno
import os
import random
import secrets
import stat
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import xxhash

from bigdp.chunking import Chunking
from bigdp.errors import StoreError
from bigdp.store.durable import names_in, retrying_stale
from bigdp.store.mapping import map_file
from bigdp.store.paths import Paths
from bigdp.store.record import COMPANION, Snapshot

BLOCK = 4096
TEMPORARY, SPARE = ".tmp", ".spare"
_DIRECT = getattr(os, "O_DIRECT", 0)


def padded(size: int) -> int:
    """Direct I/O moves whole blocks, to and from addresses that are multiples of BLOCK."""
    return -(-size // BLOCK) * BLOCK


def aligned_buffer(size: int) -> np.ndarray:
    buffer = np.empty(padded(size) + BLOCK, np.uint8)
    return buffer[-buffer.ctypes.data % BLOCK :]


def working_name(index: int, checksum: int, prefix: str = "") -> str:
    return f"{prefix}{index}-{int(checksum):016x}"


def _unique_name(suffix: str) -> str:
    return secrets.token_hex(16) + suffix


def damaged_chunk(path: Path, fault: str) -> StoreError:
    return StoreError(f"Chunk {path} {fault}. Restore it from a copy, or solve again with overwrite.")


@retrying_stale
def transfer(path: Path, buffer: np.ndarray, size: int, *, write: bool) -> int:
    """Move `size` bytes between a file and a buffer, past the page cache if both allow. Returns the file's size."""
    if _DIRECT and buffer.ctypes.data % BLOCK == 0 and len(buffer) >= padded(size):
        try:
            return _transfer(path, buffer[: padded(size)], size, write, _DIRECT)
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
    return _transfer(path, buffer[:size], size, write, 0)


def _transfer(path: Path, buffer: np.ndarray, size: int, write: bool, flags: int) -> int:
    descriptor = os.open(path, flags | (os.O_WRONLY | os.O_CREAT if write else os.O_RDONLY), 0o666)
    try:
        done, move = 0, os.writev if write else os.readv
        while done < size and (moved := move(descriptor, [buffer[done:].data])):
            done += moved
        if write:
            os.ftruncate(descriptor, min(done, size))
            os.fsync(descriptor)
        return os.fstat(descriptor).st_size
    except OSError as error:
        error.filename = str(path)  # which an error on a descriptor lacks
        raise
    finally:
        os.close(descriptor)


@contextmanager
def _unless_gone() -> Iterator[None]:
    """For a file that another process may have taken. NFS can report that as a stale handle."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ESTALE):
            raise


class ChunkFiles:
    """The chunk files of one store. Buffers are uint8 arrays of at least one chunk. Safe to share among threads."""

    def __init__(self, paths: Paths, chunking: Chunking, has_times: bool) -> None:
        self.paths, self.chunking, self.has_times = paths, chunking, has_times
        self.committed: Sequence[Snapshot] = ()  # the last commit's working chunks, which stay until the next
        self._spares: deque[str] = deque()  # their names

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_spares": deque()}

    def working_path(self, index: int, checksum: int, prefix: str = "") -> Path:
        return self.paths.chunks / working_name(index, checksum, prefix)

    def kept_path(self, frame: int, index: int) -> Path:
        return self.paths.value / ".".join(map(str, ("c", *[frame] * self.has_times, *self.chunking.position(index))))

    def arrival_path(self, index: int) -> Path:
        return self.paths.arrival / ".".join(map(str, ("c", *self.chunking.position(index))))

    def write(self, index: int, buffer: np.ndarray, prefix: str = "") -> int:
        """Write one working chunk durably, and return its checksum."""
        size = self.chunking.nbytes
        buffer[self.chunking.view(index, buffer).nbytes : size] = 0
        checksum = xxhash.xxh3_64_intdigest(buffer[:size].data)
        if self._is_committed(index, checksum, prefix):
            return checksum
        temporary = self._unique_path(TEMPORARY)
        self._claim_spare(temporary)
        if transfer(temporary, buffer, size, write=True) != size:
            raise OSError(errno.EIO, "a chunk was only partly written")
        os.replace(temporary, self.working_path(index, checksum, prefix))
        return checksum

    def _is_committed(self, index: int, checksum: int, prefix: str) -> bool:
        """An unchanged chunk is left in place: on NFS, replacing it would fail the machines that are reading it."""
        if any(own.prefix == prefix and int(own.checksums[index]) == checksum for own in self.committed):
            with suppress(OSError):
                return self.working_path(index, checksum, prefix).stat().st_size == self.chunking.nbytes
        return False

    def read(self, snapshot: Snapshot, index: int, buffer: np.ndarray) -> None:
        """Read one chunk, and check it."""
        for path in self._places(snapshot, index):
            with suppress(FileNotFoundError):
                self._check_size(path, transfer(path, buffer, self.chunking.nbytes, write=False))
                return self._check_content(path, buffer, snapshot.checksums[index])
        raise damaged_chunk(path, "is missing")

    @retrying_stale
    def map(self, snapshot: Snapshot, index: int, *, verify: bool) -> np.ndarray:
        """One chunk as a read-only mapping, which ends when the last view of it goes. `verify` reads all of it."""
        for path in self._places(snapshot, index):
            with suppress(FileNotFoundError), open(path, "rb", buffering=0) as file:
                self._check_size(path, os.fstat(file.fileno()).st_size)
                buffer = map_file(file.fileno(), self.chunking.nbytes, sequential=verify)
                if verify:
                    self._check_content(path, buffer, snapshot.checksums[index])
                return buffer
        raise damaged_chunk(path, "is missing")

    @retrying_stale
    def check_sizes(self, snapshot: Snapshot) -> None:
        """Find missing and short chunks, without reading any."""
        for index in range(len(snapshot.checksums)):
            for path in self._places(snapshot, index):
                with suppress(FileNotFoundError):
                    self._check_size(path, path.stat().st_size)
                    break
            else:
                raise damaged_chunk(path, "is missing")

    def retire(self, names: Iterable[str]) -> None:
        """Make spares of working files that no commit needs: writing over one is far faster than deleting it and
        allocating another. Never a temporary file, which a frozen task may still have open, nor one with a second
        name: that is a backup's, or a kept time's if a power cut caught it while it moved."""
        folder = os.path.join(self.paths.chunks, "")  # not a Path, which would take most of the time of a commit
        for name in names:
            with _unless_gone():
                status = os.lstat(folder + name)
                if status.st_nlink > 1 or stat.S_ISLNK(status.st_mode):
                    os.unlink(folder + name)
                else:
                    spare = _unique_name(SPARE)
                    os.replace(folder + name, folder + spare)
                    self._spares.append(spare)

    def find_spares(self) -> None:
        """Learn of the spares that another process made. Shuffled, so that workers seldom want the same one."""
        spares = [name for name in names_in(self.paths.chunks) if name.endswith(SPARE)]
        self._spares = deque(random.Random().sample(spares, len(spares)))

    def _claim_spare(self, temporary: Path) -> None:
        """Only one writer, in any process, can succeed in renaming a spare."""
        with suppress(IndexError):
            while True:
                with _unless_gone():
                    return os.replace(self.paths.chunks / self._spares.popleft(), temporary)

    @contextmanager
    def lease(self) -> Iterator[Path]:
        """A file that exists while a pass is wanted. The next writer removes it if this one dies."""
        path = self._unique_path(TEMPORARY)
        path.touch()
        try:
            yield path
        finally:
            path.unlink(missing_ok=True)

    def _unique_path(self, suffix: str) -> Path:
        return self.paths.chunks / _unique_name(suffix)

    def _places(self, snapshot: Snapshot, index: int) -> Iterator[Path]:
        kept = [] if snapshot.frame is None else [self.kept_path(snapshot.frame, index)]
        yield from kept
        yield self.working_path(index, snapshot.checksums[index], snapshot.prefix)
        if snapshot.prefix == COMPANION and self.paths.arrival.is_dir():
            yield self.arrival_path(index)  # second, since it is out of date once times are appended
        yield from kept  # a kept chunk moves just after its commit, perhaps while we look

    def _check_size(self, path: Path, size: int) -> None:
        if size != self.chunking.nbytes:
            raise damaged_chunk(path, f"has {size} bytes where {self.chunking.nbytes} were written")

    def _check_content(self, path: Path, buffer: np.ndarray, checksum: int) -> None:
        if xxhash.xxh3_64_intdigest(buffer[: self.chunking.nbytes].data) != int(checksum):
            raise damaged_chunk(path, "does not match its checksum")
