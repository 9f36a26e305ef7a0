"""The user's own Python files: problems, systems and fields."""

import hashlib
import linecache
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

from bigdp.cli.document import decode, read_bytes
from bigdp.errors import ArgumentError, BigdpError, InputError
from bigdp.model import checks

MAX_SOURCE_BYTES = 10**7
_PREFIX = "bigdp_user_"


class UserFiles:
    """The files that one config names, relative to its folder. Each Python file runs once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._modules: dict[Path, ModuleType] = {}

    def path(self, text: Any, label: str) -> Path:
        if not isinstance(text, str) or not text.strip() or "\0" in text or "://" in text:
            raise InputError(f"{label} is {checks.shown(text)}, but must be a path, in quotes.")
        try:
            return self._folder / Path(text).expanduser()
        except RuntimeError:
            raise InputError(f"{label} is {text!r}, which starts with an unknown home folder.") from None

    def find(self, reference: str, label: str) -> Any:
        """What "file.py:name" refers to."""
        file, _, name = (part.strip() for part in reference.rpartition(":"))
        if not file or not name:
            raise InputError(f'{label} is {checks.shown(reference)}, but must read "file.py:Name".')
        path = self.path(file, label)
        try:
            if path not in self._modules:
                self._modules[path] = run_file(path)
            return defined_in(self._modules[path], name)
        except InputError as error:
            raise InputError(f"{label} names {path}: {error}") from None


def defined_in(module: ModuleType, name: str) -> Any:
    if name not in vars(module):
        own = [key for key, value in vars(module).items() if key[0] != "_" and not isinstance(value, ModuleType)]
        raise InputError(f"the file does not define `{name}`. {checks.nearest(name, own) if own else ''}".rstrip())
    return vars(module)[name]


def run_file(path: Path) -> ModuleType:
    """Run as an import would, so an `if __name__ == "__main__"` part is left out, but never from stale bytecode."""
    data, path = read_bytes(path, MAX_SOURCE_BYTES), path.absolute()
    name = _PREFIX + hashlib.sha256(bytes(path)).hexdigest()[:12]
    module = sys.modules[name] = ModuleType(name)  # dataclasses look their module up here
    module.__file__ = str(path)
    linecache.checkcache(str(path))
    with naming_the_line(), _importing_from(str(path.parent)):
        exec(compile(decode(data) if b"\0" in data else data, path, "exec", dont_inherit=True), vars(module))
    return module


@contextmanager
def _importing_from(folder: str) -> Iterator[None]:
    """The file's neighbours come first while it runs. After that they must not hide the modules that a solve needs."""
    sys.path.insert(0, folder)
    try:
        yield
    finally:
        if folder in sys.path:
            sys.path.remove(folder)
        if folder not in sys.path:
            sys.path.append(folder)


@contextmanager
def naming_the_line() -> Iterator[None]:
    """Report whatever the user's code raises as bad input, at the innermost line that is theirs."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if isinstance(error, BigdpError) and not isinstance(error, InputError):
            raise
        frames = traceback.walk_tb(error.__traceback__)
        places = [(frame.f_code.co_filename, line) for frame, line in frames if _is_users(frame)]
        reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        if isinstance(error, SyntaxError) and error.filename and error.lineno:
            places, reason = [(str(error.filename), error.lineno)], f"SyntaxError: {error.msg}"
        where = ""
        for file, line in places[-1:]:
            where = f"\n  {file}:{line} (line {line}): {linecache.getline(file, line).strip()}"
        if isinstance(error, ArgumentError):
            raise ArgumentError(error.name, error.complaint + where) from error
        raise InputError(reason + where) from error


def _is_users(frame: FrameType) -> bool:
    package, file = str(frame.f_globals.get("__name__")).partition(".")[0], frame.f_code.co_filename
    is_library = package == "bigdp" or package in sys.stdlib_module_names or "-packages" in file
    return package.startswith(_PREFIX) or not (is_library or file.startswith("<"))
