"""Sizes and durations, as people write and read them."""

import math
import numbers
import re

from bigdp.errors import InputError

_SIZE = re.compile(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*(?:([kmgtp])(i?))?b?\s*", re.IGNORECASE)
_DURATION = re.compile(r"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*(s|sec|m|min|h|d)?")
_CLOCK = re.compile(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)")
_SECONDS = {None: 1, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def parse_bytes(value: object, name: str = "memory") -> int:
    """Bytes from a number, or from text such as "4GB", "4 g" (both decimal) or "4GiB" (binary)."""
    size = math.nan
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        size = float(value)
    elif isinstance(value, str) and (match := _SIZE.fullmatch(value)):
        power = "kmgtp".index(match[2].lower()) + 1 if match[2] else 0
        size = float(match[1]) * (1024 if match[3] else 1000) ** power
    if not 1 <= size < math.inf:
        raise InputError(f'{name} is {value!r}, but must be a positive size: bytes, or text such as "4GB" or "4GiB".')
    return int(size)


def parse_seconds(value: object, name: str) -> float:
    """Seconds from a number, or from text such as "90s", "30min", "12h" or SLURM's "1-12:00:00"."""
    seconds = math.nan
    text = value.strip().lower() if isinstance(value, str) else ""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        seconds = float(value)
    elif match := _DURATION.fullmatch(text):
        seconds = float(match[1]) * _SECONDS[match[2]]
    elif match := _CLOCK.fullmatch(text):
        seconds = sum(int(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1)))
    if not seconds >= 0:
        raise InputError(f'{name} is {value!r}, but must be seconds (0 or more) or text such as "30min" or "12:00:00".')
    return float(seconds)


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def format_seconds(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.3g} s"
