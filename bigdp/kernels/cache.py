"""Compiled kernels and Numba modules, kept on disk so that a second solve need not compile."""

import hashlib
import importlib.util
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from bigdp.version import VERSION

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_loading = threading.RLock()


@cache
def _private_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="bigdp-kernels-")


def cache_folder() -> Path:
    """BIGDP_CACHE_DIR, or the user's cache folder; a temporary one where that cannot be written."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("BIGDP_CACHE_DIR") or Path(home, "bigdp")) / "kernels"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(_private_folder().name)
    return folder if os.access(folder, os.W_OK) else Path(_private_folder().name)


def cached_object(key: str, build: Callable[[], bytes], listing: str) -> bytes:
    """The object code for `key`, which holds all that it depends on. A file that fails its checksum is built anew."""
    path = cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.o"
    with suppress(OSError):
        content = path.read_bytes()
        code, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
        if _checksum(key, code) == checksum:
            return code
    code = build()
    with suppress(OSError):  # a full or read-only cache costs only time
        _replace(path, code + _checksum(key, code))
        if listing:
            _replace(path.with_suffix(".txt"), listing.encode())
    return code


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def _replace(path: Path, content: bytes) -> None:
    """Other processes may be reading the file, or writing the same one."""
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".tmp", delete=False) as file:
        file.write(content)
    os.replace(file.name, path)


@cache
def _generator_digest() -> str:
    """Numba does not notice when a function that a cached one calls has changed."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(VERSION.encode() + b"".join(path.read_bytes() for path in sources)).hexdigest()


def load_module(source: str, names: Mapping[str, Any] | None = None, key: str = "") -> ModuleType:
    """Run generated source from a real file, which `cache=True` needs. Each source runs once in a process.

    `names` are put in the module first; `key` must then tell apart whatever they change in the compiled code.
    Functions with explicit signatures compile here, where a damaged or unwritable cache is worked round.
    """
    name = "bigdp_kernel_" + hashlib.sha256((_generator_digest() + key + source).encode()).hexdigest()[:24]
    with _loading:
        if name not in sys.modules:
            folder = cache_folder()
            try:
                _run(folder, name, source, names or {})
            except Exception:
                for stale in folder.glob(f"__pycache__/{name}.*"):
                    stale.unlink(missing_ok=True)
                _run(Path(_private_folder().name), name, source, names or {})
        return sys.modules[name]


def _run(folder: Path, name: str, source: str, names: Mapping[str, Any]) -> None:
    path = folder / f"{name}.py"
    if not path.exists() or path.read_text(errors="replace") != source:
        with tempfile.NamedTemporaryFile("w", dir=folder, suffix=".tmp", delete=False) as file:
            file.write(source)
        os.utime(file.name, (0, 0))  # Numba dates its cache by this, and two processes may both get here
        os.replace(file.name, path)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    vars(module).update(names)
    try:
        exec(compile(source, path, "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
