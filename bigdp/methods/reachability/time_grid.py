"""The time steps. They depend on the problem alone, and those up to a kept time do not depend on later ones."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass

from bigdp.engine.stepping.workload import Step
from bigdp.errors import InputError
from bigdp.methods.reachability.rate_bound import RateBound

MAX_STEPS = 10**9
_MAX_WINDOWS, _WINDOW_STEPS = 8, 16


@dataclass(frozen=True)
class _Stretch:
    """Steps of one size, the last shortened to land on the end."""

    start: float
    end: float
    size: float

    @property
    def count(self) -> int:
        return math.ceil((self.end - self.start) / self.size * (1 - 1e-9)) if self.end > self.start else 0

    def steps(self, after: float) -> Iterator[Step]:
        count = self.count
        for k in range(max(0, int((after - self.start) / self.size) - 1) if count else 0, count):
            start = max(after, self.start + k * self.size)
            end = self.end if k == count - 1 else self.start + (k + 1) * self.size
            if end > start:  # in a sliver of a step, a change can round to nothing and pass for convergence
                yield Step(start, end, tests_convergence=end - start >= self.size / 4)


class TimeGrid:
    """Durations count up from 0. The dynamics see `sign` times the duration."""

    def __init__(
        self, rate: RateBound, times: tuple[float, ...], cfl: float, sign: int, stops: tuple[float, ...] = ()
    ) -> None:
        self._rate, self._cfl, self._sign = rate, cfl, sign
        self._stretches = [self._through(start, stops, end) for start, end in zip((0.0, *times), times)]
        self.counts = tuple(sum(stretch.count for stretch in own) for own in self._stretches)
        if sum(self.counts) > MAX_STEPS:
            raise InputError(
                f"This problem needs {sum(self.counts):.3g} time steps, past the limit of {MAX_STEPS:.0e}. Look for a "
                "huge rate in the dynamics, or shorten `times`."
            )

    def steps(self, frame: int, after: float) -> Iterator[Step]:
        for stretch in self._stretches[frame]:
            yield from stretch.steps(after)

    def _through(self, start: float, stops: tuple[float, ...], end: float) -> list[_Stretch]:
        edges = [start, *stops[bisect_right(stops, start) : bisect_left(stops, end)], end]
        return [stretch for pair in zip(edges, edges[1:]) for stretch in self._between(*pair)]

    def _between(self, start: float, end: float) -> list[_Stretch]:
        """With speeds that vary in time, each of a few windows gets a step that is safe all through it."""
        whole = self._stretch(start, end)
        windows = min(_MAX_WINDOWS, whole.count // _WINDOW_STEPS) if self._rate.timed else 1
        if windows <= 1:
            return [whole]
        edges = [*(start + (end - start) * k / windows for k in range(windows)), end]
        return [self._stretch(*window) for window in zip(edges, edges[1:])]

    def _stretch(self, start: float, end: float) -> _Stretch:
        rate = self._rate.over(self._sign * start, self._sign * end)
        stretch = _Stretch(start, end, min(end - start, self._cfl / rate if rate else math.inf))
        return _Stretch(start, end, (end - start) / stretch.count) if self._rate.timed and stretch.count else stretch
