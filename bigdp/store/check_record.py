"""The report of the last check, kept beside the values that it is about. Nothing else depends on it."""

import json
import re
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from bigdp.store.durable import write_file
from bigdp.store.paths import PROBE_PREFIX, Paths
from bigdp.store.reader import Answer

_NAME = "check.json"


def write_check(answer: Answer, report: dict[str, Any]) -> None:
    """No lock is held, so the file is drafted in a folder of its own."""
    folder = Paths.of(answer.path).work
    with tempfile.TemporaryDirectory(prefix=PROBE_PREFIX, dir=folder) as scratch:
        write_file(folder / _NAME, as_json({"subject": _subject(answer), "report": report}).encode(), Path(scratch))


def read_check(answer: Answer) -> dict[str, Any]:
    """Empty if there is none, or if the store has since been overwritten or solved to later times."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        saved = json.loads((Paths.of(answer.path).work / _NAME).read_bytes())
        if answer.finished and saved["subject"] == _subject(answer):
            return dict(saved["report"])
    return {}


def _subject(answer: Answer) -> dict[str, Any]:
    times = None if answer.times is None else list(answer.times)
    return {"fingerprint": answer.header.fingerprint, "times": times, "steps": answer.mark.steps}


def as_json(content: dict[str, Any]) -> str:
    """JSON has no infinity, but 1e999 is valid, and is read as that."""
    return re.sub(r"(?m): Infinity(,?)$", r": 1e999\1", json.dumps(content, indent=2))
