"""`--set KEY=VALUE`: changes to a config file that are made before it is checked."""

import tomllib
from typing import Any

from bigdp.cli.document import check_values
from bigdp.cli.section import Override, match
from bigdp.errors import InputError
from bigdp.model import checks


def apply_override(document: dict[str, Any], override: str) -> None:
    """The key is a dotted path, in which a number picks one entry of a list or one of repeated tables."""
    key, equals, text = override.partition("=")
    *outer, last = parts = [part.strip() for part in key.split(".")]
    try:
        if not equals or not all(parts) or not text.strip():
            raise InputError("write KEY=VALUE, as in grid.shape=50.")
        holder: Any = document
        for part in outer:
            if isinstance(holder, dict):
                holder = holder.setdefault(match(part, holder) or Override(part), {})
            else:
                holder = holder[_position(holder, part)]
        if isinstance(holder, dict):
            holder.pop(last, None)  # so that the new key comes last, and is marked
            holder[Override(last)] = _parse(text)
        else:
            holder[_position(holder, last)] = _parse(text)
        check_values(document)
    except InputError as error:
        raise InputError(f"--set {checks.shown(override)}: {error}") from None


def _position(holder: Any, part: str) -> int:
    if not isinstance(holder, list):
        raise InputError(f"{checks.shown(holder)} is a single value, with no {part!r} in it; set it as a whole.")
    if part not in map(str, range(len(holder))):
        raise InputError(f"pick one of the {len(holder)} entries, 0 to {len(holder) - 1}, in place of {part!r}.")
    return int(part)


def _parse(text: str) -> Any:
    """A TOML value. A shell removes quotes, so text and lists are also taken without them."""
    text = text.strip()
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        inside = text[1:-1] if text[0] + text[-1] == "[]" else text
        if (inside == text and "," not in text) or "[" in inside or "{" in inside:
            return text
        return [_parse(entry) for entry in inside.split(",") if entry.strip()]
    return value if isinstance(value, int | float | str | list | dict) else text  # 12:00:00 is no time of day
