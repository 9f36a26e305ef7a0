"""One table of a config file, whose keys are the arguments of a class or function."""

import difflib
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from bigdp.cli.arithmetic import evaluate
from bigdp.errors import ArgumentError, InputError
from bigdp.model import checks

_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_WITHOUT_NONE: dict[Any, type] = {str | None: str, bool | None: bool}
_TEXT_ARGUMENTS = ("names", "periodic", "axes", "axis")


class Override(str):
    """A key that was given with --set. It wins over the file's other spellings of the same key."""


def fold(name: str) -> str:
    """Letter case, spaces, hyphens and underscores do not tell names apart."""
    return "".join(letter for letter in name.casefold() if letter not in " _-")


def match(word: object, choices: Collection[str]) -> str | None:
    """The choice that the word spells. An exact match comes first, as a model may have both `m` and `M`."""
    alike = [choice for choice in choices if isinstance(word, str) and fold(choice) == fold(word)]
    return next((choice for choice in alike if choice == word), alike[0] if len(alike) == 1 else None)


class Section:
    def __init__(self, name: str, entries: Any) -> None:
        if not isinstance(entries, dict):
            raise InputError(f"{name} is {checks.shown(entries)}, but must be one table, headed [{name}].")
        self.name, self._entries = name, dict(entries)

    def label(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def has(self, key: str) -> bool:
        return any(fold(given) == fold(key) for given in self._entries)

    def is_overridden(self, key: str) -> bool:
        return any(isinstance(given, Override) and fold(given) == fold(key) for given in self._entries)

    def take(self, key: str, default: Any = None) -> Any:
        """Remove a key, and give its value."""
        spellings = [given for given in self._entries if fold(given) == fold(key)]
        return self._take(key, spellings) if spellings else default

    def take_choice(self, key: str, choices: Collection[str], default: str | None = None) -> str:
        word = self.take(key, default)
        if (found := match(word, choices)) is None:
            raise InputError(
                f"{self.label(key)} is {checks.shown(word)}, which is not known. {checks.nearest(word, choices)}"
            )
        return found

    def take_all(self, keys: Collection[str], *, taken: Collection[str] = (), any_key: bool = False) -> dict[str, Any]:
        """Every remaining value, under the proper spelling of its key. `taken` keys count only as suggestions."""
        spellings: dict[str, list[str]] = {}
        for given in self._entries:
            key = match(given, keys) or (given if any_key else None)
            if key is None:
                raise self.unknown(given, [*taken, *keys])
            spellings.setdefault(str(key), []).append(given)
        return {key: self._take(key, given) for key, given in spellings.items()}

    def unknown(self, key: str, choices: Collection[str]) -> InputError:
        origin = " (from --set)" if isinstance(key, Override) else ""
        return InputError(f"{checks.shown(self.label(key))}{origin} is not a known key. {checks.nearest(key, choices)}")

    def missing(self, key: str, advice: str) -> InputError:
        """A misspelt key is the usual reason why one is missing."""
        if close := difflib.get_close_matches(key, self._entries, n=1, cutoff=0.7):
            return self.unknown(close[0], [key])
        return InputError(f"{self.label(key)} is missing; {advice}.")

    def arguments(self, function: Callable[..., Any], *, skip: Collection[str] = (), taken: Collection[str] = (),
                  free_text: bool = False) -> dict[str, Any]:  # fmt: skip
        """The remaining keys as keyword arguments. With `free_text`, text may be meant as text in any of them."""
        every = inspect.signature(function).parameters.values()
        named = {p.name: p for p in every if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) and p.name not in skip}
        given = self.take_all(named, taken=taken, any_key=any(p.kind is p.VAR_KEYWORD for p in every))
        for name, parameter in named.items():
            if parameter.default is parameter.empty and name not in given:
                raise InputError(f"{self.label(name)} is missing; add it to [{self.name}].")
        return {key: _convert(value, self.label(key), named.get(key), free_text) for key, value in given.items()}

    @contextmanager
    def naming_errors(self, keys: Collection[str]) -> Iterator[None]:
        """Say which key, or else which table, a constructor's refusal is about."""
        try:
            yield
        except InputError as error:
            is_about_key = isinstance(error, ArgumentError) and any(map(error.concerns, keys))
            raise InputError(self.label(str(error)) if is_about_key else f"[{self.name}] {error}") from None

    def _take(self, key: str, spellings: list[str]) -> Any:
        written = [given for given in spellings if not isinstance(given, Override)]
        if len(written) > 1:
            raise InputError(f"{self.label(key)} is given twice, as {written[0]!r} and {written[1]!r}; keep one.")
        return [self._entries.pop(given) for given in spellings][-1]


def _convert(value: Any, label: str, parameter: inspect.Parameter | None, free_text: bool) -> Any:
    default, annotation = (parameter.default, parameter.annotation) if parameter else (None, None)
    if not free_text:
        annotation = _WITHOUT_NONE.get(annotation, annotation)
    if isinstance(default, bool) or annotation in (bool, "bool"):
        return as_flag(value, label)
    is_axes = not free_text and parameter is not None and parameter.name in _TEXT_ARGUMENTS
    if is_axes or isinstance(default, str) or annotation in (str, "str"):
        return value
    is_numeric = isinstance(default, int | float) or annotation in (int, float, "int", "float")
    return as_numbers(value, label, strict=is_numeric or not free_text)


def as_flag(value: Any, label: str) -> bool:
    return checks.flag(_FLAGS.get(value.strip().lower(), value) if isinstance(value, str) else value, label)


def as_numbers(value: Any, label: str, *, strict: bool = True) -> Any:
    """The value with its quoted arithmetic worked out. Unless `strict`, other text is left as it is."""
    if isinstance(value, list):
        return [as_numbers(entry, f"{label}[{k}]", strict=strict) for k, entry in enumerate(value)]
    if isinstance(value, Mapping):
        return {str(key): as_numbers(entry, f"{label}.{key}", strict=strict) for key, entry in value.items()}
    if not isinstance(value, str):
        return value
    number = evaluate(value)
    if number is None and strict:
        raise InputError(
            f'{label} is {checks.shown(value)}, but must be a number, or arithmetic on pi such as "-2*pi/3".'
        )
    return value if number is None else number
