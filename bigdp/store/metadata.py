"""The zarr side of a store. zarr composes the metadata; it is written here, because zarr never calls fsync."""

import hashlib
import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdp.chunking import Chunking
from bigdp.errors import InputError, StoreError
from bigdp.model.grid import Grid
from bigdp.store import durable
from bigdp.store.paths import METADATA, Paths

FORMAT_VERSION = 1
_COORDINATE_CHUNK = 2**18


@dataclass(frozen=True)
class Header:
    """What never changes in a store; kept in the root group's attributes."""

    identity: dict[str, Any]
    description: dict[str, Any]
    chunking: Chunking

    @property
    def grid(self) -> Grid:
        return Grid(**self.description["grid"])

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(json.dumps(self.identity, sort_keys=True).encode()).hexdigest()

    def differences(self, identity: dict[str, Any]) -> list[str]:
        """What differs between this store's problem and another, in words."""
        found = []
        for key in {**self.identity, **identity}:
            stored, given = self.identity.get(key), identity.get(key)
            if stored != given:
                is_digest = any(re.fullmatch("[0-9a-f]{32}", str(side)) for side in (stored, given))
                found.append(f"{key} (its code, parameters or values)" if is_digest else
                             f"{key} (stored {stored!r}, now {given!r})")  # fmt: skip
        return found


def read_header(paths: Paths) -> Header:
    try:
        attributes = json.loads((paths.root / METADATA).read_bytes())["attributes"]
        if attributes["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{paths.root} has format version {attributes['format_version']}, newer than version "
                f"{FORMAT_VERSION}, which this bigdp reads and writes. Upgrade bigdp."
            )
        description = attributes["description"]
        chunking = Chunking(tuple(description["grid"]["shape"]), tuple(attributes["chunk_shape"]), description["dtype"])
        header = Header(attributes["identity"], description, chunking)
        if header.fingerprint != attributes["fingerprint"] or chunking.dtype not in ("float32", "float64"):
            raise ValueError("its attributes do not agree with each other")
        if any(header.identity[f"grid.{name}"] != value for name, value in header.grid.arguments().items()):
            raise ValueError("its grid does not agree with its fingerprint")
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise StoreError(
            f"{paths.root / METADATA} is damaged ({error}). Restore it from a copy, or solve again with overwrite."
        ) from error
    return header


def coordinate_names(grid: Grid) -> list[str]:
    """The arrays that hold the axes. An axis whose name cannot safely be a folder's gets a plain one."""
    folded = [name.casefold() for name in (*grid.names, "time", "value", METADATA)]
    return [
        name if re.fullmatch(r"[^_.\s/\\][^/\\]*", name) and folded.count(name.casefold()) == 1 else f"_axis{axis}"
        for axis, name in enumerate(grid.names)
    ]


def write_header(paths: Paths, header: Header) -> None:
    """The root group comes first: it lists the coordinate arrays, which an overwrite has to find."""
    attributes = {
        "format_version": FORMAT_VERSION,
        "fingerprint": header.fingerprint,
        "description": header.description,
        "identity": header.identity,
        "chunk_shape": header.chunking.chunk,
    }
    durable.write_file(paths.root / METADATA, _composed("create_group", attributes=attributes), paths.work)
    durable.write_file(paths.work / METADATA, _composed("create_group"), paths.work)
    grid = header.grid
    for axis, name in enumerate(coordinate_names(grid)):
        _write_coordinate(paths, name, grid.names[axis], grid.shape[axis], lambda k, a=axis: grid.coordinates(a, k))


def write_value_array(paths: Paths, header: Header, times: tuple[float, ...] | None) -> None:
    """Make the values visible to zarr and xarray: the last step of a solve."""
    grid, chunking = header.grid, header.chunking
    shape, chunk, names = chunking.shape, chunking.chunk, grid.names
    if times is not None:
        _write_coordinate(paths, "time", "time", len(times), np.array(times).__getitem__)
        shape, chunk, names = (len(times), *shape), (1, *chunk), ("time", *names)
    renamed = " ".join(name for name in coordinate_names(grid) if name not in grid.names)
    content = _array(shape, chunk, chunking.dtype, names, {"coordinates": renamed} if renamed else {})
    durable.write_file(paths.value / METADATA, content, paths.work)


def _write_coordinate(paths: Paths, name: str, dimension: str, length: int, values: Callable[..., Any]) -> None:
    folder, chunk = paths.root / name, min(length, _COORDINATE_CHUNK)
    durable.make_folder(folder)
    for number, start in enumerate(range(0, length, chunk)):
        block = values(np.minimum(np.arange(start, start + chunk), length - 1))
        durable.write_file(folder / f"c.{number}", block.astype("<f8").tobytes(), paths.work)
    durable.write_file(folder / METADATA, _array((length,), (chunk,), "float64", (dimension,), {}), paths.work)


def _array(shape: Any, chunk: Any, dtype: str, names: Any, attributes: dict[str, Any]) -> bytes:
    """Uncompressed, so that a chunk is plain C order and can be mapped."""
    return _composed(
        "create_array", shape=shape, chunks=chunk, dtype=dtype, dimension_names=names, attributes=attributes,
        compressors=None, fill_value=np.nan, chunk_key_encoding={"name": "default", "separator": "."},
    )  # fmt: skip


def _composed(creator: str, **arguments: Any) -> bytes:
    import zarr  # slow to import, and not needed to read a store or to solve without one

    files: dict[str, Any] = {}
    getattr(zarr, creator)(zarr.storage.MemoryStore(files), zarr_format=3, **arguments)
    return bytes(files[METADATA].to_bytes())
