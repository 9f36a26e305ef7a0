"""Reading a TOML file, however an editor saved it."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from bigdp.errors import InputError
from bigdp.model import checks
from bigdp.units import format_bytes

MAX_FILE_BYTES = 10**6
MAX_DEPTH = 16
_UNDECODED = re.compile("[\udc80-\udcff]")
# Parsing a dotted key takes the square of its length, so an absurd one is refused beforehand.
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){100}""")
_HINTS = {
    "[“”‘’]": 'Use plain quotes, ".',
    "[\u00a0\u200b\u202f\ufeff]": "The line holds a no-break or invisible space; type it again.",
    r"\\": "Write paths with /, or put them in single quotes.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*-?\d+,\d": "Write decimals with a point, and lists in [brackets].",
    r"[=,\[]\s*-?\.\d|\d\.(?!\d)": "A decimal point needs a digit on each side, as in 0.5 and 1.0.",
    r"=[^\"'#]*([A-DF-Za-df-zπ*/−])": 'Text, sizes and arithmetic go in quotes, as in "4GB" and "-pi".',
    r"^\s*\w+\s*:": "Write key = value.",
}


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the file: {getattr(error, 'strerror', error)}.") from None
    if len(data) > limit:
        raise InputError(f"the file is past the limit of {format_bytes(limit)}; put data in a .npy or zarr array.")
    return data


def decode(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. Bytes of a code page become lone surrogates."""
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding, "surrogateescape" if encoding.startswith("utf-8") else "strict")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError("the file is not text; give a TOML or Python file, saved as UTF-8.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_document(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, MAX_FILE_BYTES))
    if _ENDLESS_KEY.search(text):
        raise _too_deep()
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise _too_deep() from None
    except ValueError as error:
        raise InputError(_explain(str(error), text)) from None
    check_values(document)
    return document


def check_values(value: Any, depth: int = 0) -> None:
    if depth > MAX_DEPTH:
        raise _too_deep()
    if isinstance(value, int) and abs(value) >= 2**63:
        raise InputError("a whole number is past TOML's limit of 2^63; write it with an exponent, as in 1e20.")
    # A code page is harmless in comments, but in a value we could only guess which one it is.
    if isinstance(value, str) and _UNDECODED.search(value):
        raise InputError(f"the text {_UNDECODED.sub('?', value)!r} is not UTF-8; save the file as UTF-8.")
    if isinstance(value, dict | list):
        for entry in (*value, *value.values()) if isinstance(value, dict) else value:
            check_values(entry, depth + 1)


def _too_deep() -> InputError:
    return InputError(f"lists and tables are nested past the limit of {MAX_DEPTH} deep.")


def _explain(complaint: str, text: str) -> str:
    place = re.search(r"at line (\d+)", complaint)
    lines = text.split("\n")
    line = lines[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    if complaint.startswith("Cannot"):  # the line is well formed, but repeats an earlier one
        hint = "Give each key and table once; to join several sets, write [[target]] before each."
    else:
        hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line[:1000].split("#")[0])), "")
    return f"not valid TOML: {complaint}, in {checks.shown(line.strip())}. {hint}".rstrip()
