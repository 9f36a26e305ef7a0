"""Making, resuming and committing to a store.

The order of a commit: chunk files and their folder are flushed; the new record is written, flushed and renamed into
place, and its folder flushed; only then do kept chunks move to the value array, and older files get written over.
Everything after the rename can be done again, and is whenever a store is opened for writing.
"""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bigdp.errors import InputError, StoreError
from bigdp.store import durable
from bigdp.store.chunks import TEMPORARY, ChunkFiles
from bigdp.store.lock import locked
from bigdp.store.metadata import Header, coordinate_names, read_header, write_header, write_value_array
from bigdp.store.paths import METADATA, Paths
from bigdp.store.reader import Contents, read_contents
from bigdp.store.record import Mark, Record, Snapshot

Times = tuple[float, ...] | None


def resumable(paths: Paths, identity: dict[str, Any], times: Times, overwrite: bool) -> Contents | None:
    """What the store holds of this problem; None if the solve starts afresh. Refuses without touching anything."""
    if not paths.is_store():
        if paths.root.exists() and (not paths.root.is_dir() or any(paths.root.iterdir())):
            raise InputError(
                f"{paths.root} exists and is not a bigdp store, so it is never written to or overwritten. Choose "
                "another path, or remove it yourself."
            )
        return None
    if paths.is_blank():
        return None
    if overwrite:
        with suppress(StoreError):  # a damaged store may be overwritten, but one from a newer release may not
            read_header(paths)
        return None
    contents = read_contents(paths.root)
    differences, stored = contents.header.differences(identity), contents.record.times
    if stored is not None and times is not None and times[: len(stored)] != stored:
        differences.append(f"times (stored {list(stored)}, now {list(times)}; only later times can be appended)")
    if differences:
        raise InputError(
            f"{paths.root} holds another problem. It differs in: {'; '.join(differences)}. Choose another store, or "
            "overwrite this one (overwrite=True, or --overwrite)."
        )
    return contents


@contextmanager
def open_writer(paths: Paths, header: Header, times: Times, overwrite: bool) -> Iterator["Writer"]:
    """Lock the store and bring it to its last commit. An existing store keeps its own chunking."""
    with durable.reporting_failures(paths.root):
        resumable(paths, header.identity, times, overwrite)
        durable.make_folder(paths.work)
        with locked(paths):
            # Asked again, as another solve may have run before we had the lock.
            contents = resumable(paths, header.identity, times, overwrite) or _create(paths, header, times)
            writer = Writer(contents)
            try:
                writer.resume(times)
                yield writer
            finally:
                with suppress(OSError, StoreError):
                    writer.tidy()


def _create(paths: Paths, header: Header, times: Times) -> Contents:
    (paths.value / METADATA).unlink(missing_ok=True)
    if paths.value.is_dir():
        durable.sync(paths.value)
    paths.clearing.touch()
    durable.sync(paths.work)
    _clear(paths)
    write_header(paths, header)
    durable.make_folder(paths.value)
    record = Record(times)
    durable.write_file(paths.record, record.encode(), paths.work)
    paths.clearing.unlink()
    durable.sync(paths.work)
    return Contents(paths, header, record, finished=False)


def _clear(paths: Paths) -> None:
    """Remove what bigdp wrote. Files that the user put in the folder stay."""
    names = ["time"]
    with suppress(StoreError):
        names += coordinate_names(read_header(paths).grid)
    for folder in (paths.value, paths.chunks, *(paths.root / name for name in names)):
        if folder.is_symlink():
            folder.unlink()
        elif folder.exists():
            shutil.rmtree(folder)
    paths.run_record.unlink(missing_ok=True)
    durable.sync(paths.root)


class Writer:
    """Commits to a locked store. Write chunks through `files`, then commit their checksums."""

    def __init__(self, contents: Contents) -> None:
        self.paths, self.header, self.record = contents.paths, contents.header, contents.record
        self.files: ChunkFiles = contents.files
        self._published = 0

    def resume(self, times: Times) -> None:
        durable.sync(self.paths.work)  # the record that we read may have been renamed but not flushed
        durable.make_folder(self.paths.chunks)
        self._publish()
        if times != self.record.times:
            (self.paths.value / METADATA).unlink(missing_ok=True)
            durable.sync(self.paths.value)
            self._write_record(replace(self.record, times=times))
        self.retire_unused()

    def commit(self, checksums: np.ndarray | None, mark: Mark, keep: int = 0) -> None:
        """Make these working chunks the state to resume from and, if `keep`, the next that many kept times.

        With no checksums, the state stays as it is.
        """
        old = self.record
        if checksums is None:
            assert old.state is not None
            checksums = old.state.checksums
        checksums, frames = np.array(checksums, dtype=np.uint64), range(len(old.kept), len(old.kept) + keep)
        kept = old.kept + tuple(Snapshot(checksums, frame) for frame in frames)
        durable.sync(self.paths.chunks)
        self._write_record(Record(old.times, mark, kept, None if keep else Snapshot(checksums)))
        self._publish()
        self.retire_unused()

    def retire_unused(self) -> None:
        """Offer every working file outside the last commit to be written over, except inputs (`field-`)."""
        unused = [self.paths.chunks / name for name in set(os.listdir(self.paths.chunks)) - self._needed()]
        for path in unused:
            if path.suffix == TEMPORARY:
                path.unlink(missing_ok=True)
        self.files.retire(path for path in unused if not path.suffix and not path.name.startswith("field-"))
        self.files.find_spares()

    def finish(self) -> None:
        assert self.record.complete
        write_value_array(self.paths, self.header, self.record.times)

    def tidy(self) -> None:
        """Delete the working files that the record on disk does not need; after a failure ours may be behind it."""
        durable.sync(self.paths.work)
        self.record = read_contents(self.paths.root).record
        self._publish()
        for name in set(os.listdir(self.paths.chunks)) - self._needed():
            (self.paths.chunks / name).unlink(missing_ok=True)
        if self.record.complete:
            self.paths.chunks.rmdir()  # a late task on a cluster then has nowhere to write

    def write_run_record(self, run: dict[str, Any]) -> None:
        durable.write_file(self.paths.run_record, json.dumps(run, indent=1).encode(), self.paths.work)

    def _needed(self) -> set[str]:
        checkpoint = self.record.checkpoint
        checksums = () if checkpoint is None else checkpoint.checksums
        return {self.files.working_path(index, checksum).name for index, checksum in enumerate(checksums)}

    def _write_record(self, record: Record) -> None:
        durable.write_file(self.paths.record, record.encode(), self.paths.work)
        self.record = record

    def _publish(self) -> None:
        """Move the chunks of the kept times to the value array, unless they are there already."""
        frames = range(self._published, len(self.record.kept))
        for frame in frames:
            for index in range(self.header.chunking.count):
                if not self.files.kept_path(frame, index).exists():
                    self._publish_chunk(frame, index)
        if frames:
            durable.sync(self.paths.value)
            durable.sync(self.paths.chunks)
        self._published = len(self.record.kept)

    def _publish_chunk(self, frame: int, index: int) -> None:
        checksum = self.record.kept[frame].checksums[index]
        working, kept = self.files.working_path(index, checksum), self.files.kept_path(frame, index)
        if not working.exists():  # a time after convergence repeats the one before it
            buffer = np.empty(self.header.chunking.nbytes, np.uint8)
            repeats = frame > 0 and self.record.kept[frame - 1].checksums[index] == checksum
            self.files.read(self.record.kept[frame - repeats], index, buffer)
            self.files.write(index, buffer)
        os.replace(working, kept)
