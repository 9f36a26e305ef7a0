"""The disk that a store is on: its free space and its speed."""

import os
import shutil
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from statistics import median

import numpy as np

from bigdp.engine.io_threads import io_threads
from bigdp.errors import InputError
from bigdp.machine import DiskSpeed
from bigdp.store.chunks import BLOCK, transfer
from bigdp.store.durable import names_in
from bigdp.store.paths import PROBE_PREFIX, Paths
from bigdp.units import format_bytes

_PROBE_BYTES, _PROBE_FILES, _PROBE_ROUNDS = 2**22, 16, 3


def nearest_folder(path: Path) -> Path:
    """Where to put a short-lived file on the disk of the store at `path`, which need not exist yet."""
    return next(folder for folder in (Paths(path).work, path, *path.parents) if folder.is_dir())


def check_writable(paths: Paths) -> None:
    nearest = next(path for path in (paths.root, *paths.root.parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        fault = "may not be written to" if nearest.is_dir() else "is not a folder"
        raise InputError(f"The store {paths.root} cannot be written: {nearest} {fault}. Choose another path.")


def check_space(paths: Paths, needed: int) -> None:
    """What the store holds already counts as free: it is part of the peak, or is about to be overwritten."""
    folders = [folder for folder in (paths.value, paths.chunks) if folder.is_dir()]
    held = 0
    for file in (folder / name for folder in folders for name in names_in(folder)):
        with suppress(FileNotFoundError):  # a late task on a cluster may be renaming it
            held += file.stat().st_size
    free = shutil.disk_usage(nearest_folder(paths.root)).free
    if needed > free + held:
        raise InputError(
            f"This solve needs {format_bytes(needed)} of disk, but {paths.root} has room for only "
            f"{format_bytes(free + held)}. Free some space, put the store on another disk, or keep fewer times."
        )


def measure_speed(near: Path) -> DiskSpeed:
    """Time a few chunk-sized files in a temporary folder there. Typical figures stand in if that is not allowed."""
    block = np.random.default_rng(0).integers(0, 256, _PROBE_BYTES + BLOCK, np.uint8)
    block = block[-block.ctypes.data % BLOCK :]

    def speed(folder: str, write: bool) -> float:
        with io_threads() as threads:
            began = time.perf_counter()
            paths = [Path(folder, str(number)) for number in range(_PROBE_FILES)]
            moved = sum(threads.map(lambda path: transfer(path, block, _PROBE_BYTES, write=write), paths))
            return moved / (time.perf_counter() - began)

    try:
        with tempfile.TemporaryDirectory(dir=nearest_folder(near), prefix=PROBE_PREFIX) as folder:
            speed(folder, True)  # a solve mostly writes over old files, which is the faster kind
            write, read = (median(speed(folder, kind) for _ in range(_PROBE_ROUNDS)) for kind in (True, False))
    except OSError:
        return DiskSpeed()
    return DiskSpeed(read=read, write=write)
