"""When each state first lies in a tube."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigdp.errors import InputError
from bigdp.results.nodes import check_room
from bigdp.results.section import Section
from bigdp.results.source import Source


def arrival_time(source: Source, section: Section, time: Any) -> np.ndarray:
    if source.times is None or not source.settings["tube"]:
        remedy = "Its values are times already." if source.kind == "time_to_reach" else "Solve with tube=True."
        raise InputError(f"Only a reachability tube has arrival times, and this is a {source.title}. {remedy}")
    last = source.time(time)
    check_room(math.prod(section.shape) * source.nodes.dtype.itemsize, "Take a slice, with `at`.")
    arrival = np.empty(section.shape, source.nodes.dtype)
    for box, part in section.parts():
        arrival[box] = _first_crossing(_frames(source, part, last))
    return arrival


def _frames(source: Source, section: Section, last: float) -> Iterator[tuple[float, np.ndarray]]:
    assert source.times is not None
    if source.times[0] > 0 and source.surfaces.knows_start:
        yield 0.0, section.read(source.surfaces.read_start, source.nodes.dtype)
    for time in (*(kept for kept in source.times if kept < last), last):
        yield time, source.read(section, time)


def _first_crossing(frames: Iterator[tuple[float, np.ndarray]]) -> np.ndarray:
    earlier, before = next(frames)
    arrival = np.where(before <= 0, earlier, np.inf)
    for time, values in frames:
        enters = np.isinf(arrival) & (values <= 0)
        arrival[enters] = earlier + (time - earlier) * before[enters] / (before[enters] - values[enters])
        earlier, before = time, values
    return arrival
