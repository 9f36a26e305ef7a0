"""`bigdp plot`: a figure of a store, as one offline HTML file or a PNG."""

import argparse
import importlib.util
from pathlib import Path
from typing import Any

import bigdp
from bigdp.checking.report import saved_check
from bigdp.cli.arithmetic import evaluate
from bigdp.errors import BigdpError, InputError
from bigdp.model import checks
from bigdp.model.grid import Axis, Grid

_CHECKED = "checked"
_BAND_HELP = "shade the values within WIDTH of the level; by default, the error that `bigdp check` found"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    many: dict[str, Any] = {"nargs": "+", "action": "extend"}
    parser.add_argument("store", metavar="STORE", help="the folder that a solve wrote")
    parser.add_argument("--axes", metavar="AXIS", help="one to three axes, by name or number", **many)
    parser.add_argument("--at", metavar="AXIS=VALUE", help="where to cut other axes; by default, their middle", **many)
    parser.add_argument("--project", type=str.lower, choices=("min", "max"), help="project the other axes out instead")
    parser.add_argument("--kind", type=str.lower, choices=("set", "value"), help="by default, reachability's set")
    parser.add_argument("--style", type=str.lower, choices=("heatmap", "surface"), help="of the value on two axes")
    parser.add_argument("--time", help="show this time alone, with no slider")
    parser.add_argument("--level", help="the value that bounds the set")
    parser.add_argument("--band", nargs="?", const=_CHECKED, metavar="WIDTH", help=_BAND_HELP)
    parser.add_argument("--resolution", type=int, metavar="N", help="the most nodes to draw along an axis")
    parser.add_argument("--out", metavar="FILE", help=".html or .png; by default the store's name with .html")


def run(args: argparse.Namespace) -> int:
    result = bigdp.open(args.store)
    out = _checked_out(args.out, Path(args.store).expanduser().resolve())
    figure = result.plot(
        args.axes and [_axis(result.grid, word) for word in _split(result.grid, args.axes)],
        at=_coordinates(result.grid, args.at or []), kind=args.kind, project=args.project, style=args.style,
        time=_number(args.time, "--time"), level=_number(args.level, "--level"), resolution=args.resolution,
        band=_band(args),
    )  # fmt: skip
    content = _png(figure) if out.suffix.lower() == ".png" else figure.to_html(auto_play=False).encode()
    try:
        out.write_bytes(content)
    except OSError as error:
        raise BigdpError(f"{out} could not be written: {error.strerror}. Give another --out.") from error
    print(f"wrote {out}")
    return 0


def _band(args: argparse.Namespace) -> float | None:
    if args.band != _CHECKED:
        return _number(args.band, "--band")
    if report := saved_check(args.store):
        return report.error
    raise InputError(f"--band has no width, and {args.store} has not been checked. Run `bigdp check`, or give one.")


def _checked_out(given: str | None, store: Path) -> Path:
    out = Path(store.name.removesuffix(".zarr") + ".html" if given is None else given).expanduser()
    suffix = checks.choice(out.suffix, f"The ending of --out {out}", (".html", ".htm", ".png"))
    if out.is_dir() or not out.parent.is_dir():
        raise InputError(f"--out is {out}, but must name a file in a folder that exists.")
    if suffix == ".png" and importlib.util.find_spec("kaleido") is None:
        raise InputError("PNG needs kaleido: run `pip install kaleido`, or write an .html file.")
    return out


def _png(figure: Any) -> bytes:
    figure.frames, figure.layout.sliders, sliders = (), (), figure.layout.sliders
    if sliders:  # a still picture shows the last time, and must say so
        notes = (f"time {sliders[0].steps[-1].label}", figure.layout.title.subtitle.text)
        figure.layout.title.subtitle.text = "; ".join(filter(None, notes))
    try:
        return figure.to_image(format="png", width=900, height=700)
    except Exception as error:  # kaleido and the browser behind it have no common error class
        raise BigdpError(f"The PNG could not be drawn; kaleido needs Chrome or Chromium. {error}") from error


def _split(grid: Grid, words: list[str]) -> list[str]:
    """Commas separate too, unless they are part of an axis's name."""
    whole = [word if word in grid.names or word.rpartition("=")[0] in grid.names else None for word in words]
    return [part for word, kept in zip(words, whole) for part in ([word] if kept else word.split(",")) if part]


def _axis(grid: Grid, word: str) -> Axis:
    return int(word) if word not in grid.names and word.isascii() and word.isdigit() else word


def _coordinates(grid: Grid, words: list[str]) -> dict[Axis, float | None]:
    pairs = [word.rpartition("=") for word in _split(grid, words)]
    for name, _, text in pairs:
        if not name:
            raise InputError(f"--at is {text!r}, but must be AXIS=VALUE, such as {grid.names[-1]}=0.")
    axes = [_axis(grid, name if name in grid.names else name.strip()) for name, _, _ in pairs]
    grid.indices(axes, "--at")
    return {axis: _number(text, f"--at {name}") for axis, (name, _, text) in zip(axes, pairs)}


def _number(text: str | None, name: str) -> float | None:
    value = None if text is None else evaluate(text)
    if text is not None and value is None:
        raise InputError(f'{name} is {text!r}, but must be a number, or arithmetic on pi such as "pi/2".')
    return value
