"""Sweeping until nothing changes: the engine as a method sees it."""

import warnings
from collections.abc import Callable
from typing import Any

from bigdp.engine.context import RunContext
from bigdp.engine.plan import Plan
from bigdp.engine.sweeps.grids import Clustered, Resident, Streamed, SweptGrid
from bigdp.engine.sweeps.work import Rewrite, Update
from bigdp.store.record import SolverState

_QUIET_SHARE = 0.5  # of the tolerance: a chunk sleeps until what it reads has moved by this much


class Sweeper:
    """`mark` is how far the grid has come. Its details hold the method's own, and the last sweep's `change`."""

    def __init__(self, plan: Plan, context: RunContext, likely_sweeps: int) -> None:
        self._context, self._plan, self.mark = context, plan, context.mark
        self._likely, self._shown, self._is_surveyed = likely_sweeps, 0, False
        self._grid: SweptGrid = (
            Clustered(context, plan.schedule, plan.workers)
            if context.cluster
            else (Streamed if plan.streamed else Resident)(context, plan.schedule)
        )

    def close(self) -> None:
        self._grid.close()

    def rewrite(self, rewrite: Rewrite, details: dict[str, Any], *, read: bool = True) -> None:
        self._grid.rewrite(rewrite, read=read)
        self._settle(SolverState(self.mark.steps, False, details))

    def finish(self, rewrite: Rewrite | None, converged: bool, details: dict[str, Any]) -> None:
        if rewrite is not None:
            self._grid.rewrite(rewrite, read=True)
        self._grid.settle(SolverState(self.mark.steps, converged, details), keep=1)

    def sweep_until(self, update: Update, tolerance: float, limit: int) -> bool:
        """Whether a sweep of every chunk changed no value by `tolerance`, before `limit` sweeps were made in all.

        The last sweep skips no chunk in either case. All updates of one solve must read the same chunks.
        """
        grid, active_set = self._grid, self._grid.active_set
        grid.prepare(update)
        if not self._is_surveyed:
            grid.survey(update)
            self._is_surveyed = True
        active_set.reset(_QUIET_SHARE * tolerance)
        while self.mark.steps < limit and not self.mark.details.get("settled"):
            if self.mark.steps + 1 == limit:
                active_set.wake_all()
            changes = grid.sweep(update, self.mark.steps, self._reporter())
            change = max(changes.values(), default=0.0)
            news = {"change": min(change, 1e300), "settled": change < tolerance and len(changes) == len(grid.chunks)}
            if change < tolerance:
                active_set.wake_all()
            self._settle(SolverState(self.mark.steps + 1, False, self.mark.details | news))
        return bool(self.mark.details.get("settled"))

    def _settle(self, mark: SolverState) -> None:
        self.mark = mark
        self._grid.settle(mark)

    def _reporter(self) -> Callable[[float], None]:
        """How many sweeps it takes is not known, so the display's total is a guess, which doubles when it is passed."""
        progress, steps = self._context.progress, self.mark.steps
        if steps >= self._shown:
            self._shown = min(self._plan.steps, max(self._likely, 2 * steps))
            progress.close()
            progress.begin(steps, self._shown, self._plan.nodes, "sweep")
        change = self.mark.details.get("change", 1e300)
        note = f"last change {change:.2g}" if change < 1e300 else ""
        return lambda share: progress.update(steps + share, note)


def warn_unconverged(name: str, sweeps: int, reason: str, stored: bool) -> None:
    again = ", and solve again with overwrite" if stored else ""
    warnings.warn(
        f"{name} has not converged after {sweeps} sweeps: {reason}. Raise max_iterations or the tolerance{again}.",
        RuntimeWarning,
        stacklevel=5,  # the caller of `solve`
    )
