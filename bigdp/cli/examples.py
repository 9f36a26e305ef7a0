"""`bigdp list` and `bigdp example`: the configs that come with bigdp."""

import argparse
from pathlib import Path

from bigdp.cli.section import match
from bigdp.errors import InputError
from bigdp.model import checks


def folder() -> Path:
    """A wheel has the configs inside the package; a checkout has them beside it."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def names() -> list[str]:
    return sorted(path.stem for path in folder().glob("*.toml"))


def _text(name: str) -> str:
    return (folder() / f"{name}.toml").read_text(encoding="utf-8")


def run_list(args: argparse.Namespace) -> int:
    width = max(map(len, names()))
    for name in names():
        summary = _text(name).splitlines()[0].lstrip("# ")
        print(f"{name:<{width}}  {summary}")
    return 0


def add_example_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="one of the names that `bigdp list` shows")
    parser.add_argument("--out", metavar="FILE", help="write to this new file, instead of printing")


def run_example(args: argparse.Namespace) -> int:
    name = match(args.name.removesuffix(".toml"), names())
    if name is None:
        raise InputError(f"{args.name!r} is not a built-in config. {checks.nearest(args.name, names())}")
    if args.out is None:
        print(_text(name), end="")
        return 0
    try:
        with open(args.out, "x", encoding="utf-8") as file:
            file.write(_text(name))
    except (FileExistsError, FileNotFoundError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"--out {args.out}: {error.strerror}; give a new file in a folder that exists.") from None
    print(f"Wrote {args.out}")
    return 0
