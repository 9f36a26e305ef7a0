"""The loop over passes, from the last commit to the last kept time."""

import itertools
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace

from bigdp.engine.context import RunContext
from bigdp.engine.plan import Plan
from bigdp.engine.stepping.resident import Resident
from bigdp.engine.stepping.schedule import Schedule, pass_lengths
from bigdp.engine.stepping.streamed import Streamed
from bigdp.engine.stepping.window import Changes, open_window
from bigdp.engine.stepping.workload import STATE, TRACKED, Step, Timeline, Update, Workload
from bigdp.store.record import SolverState


def march(plan: Plan, context: RunContext, work: Workload, update: Update, timeline: Timeline) -> None:
    if context.mark.converged:  # times were appended to a solve that had stopped changing
        return context.commit(None, context.mark, context.frames - context.kept)
    with ExitStack() as stack:
        stepper = _stepper(plan, context, work, update, stack)
        context.progress.begin(context.mark.steps, plan.steps, plan.nodes)
        began, mark = time.monotonic(), context.mark
        stack.callback(lambda: context.timings.update(stepping_seconds=time.monotonic() - began))
        while (frame := context.kept) < context.frames:
            stepper.use_fields(timeline.fields(frame))
            left = sum(work.steps[: frame + 1]) - mark.steps
            upcoming = timeline.steps(frame, mark.details.get("duration", 0.0))
            numbered = (replace(step, number=number) for number, step in enumerate(upcoming, mark.steps))
            for steps, is_last in _passes(numbered, left, plan.schedule):
                mark = _advance(stepper, steps, mark, context, work)
                stepper.commit_if_due(mark, context.frames - frame if mark.converged else int(is_last))
                if mark.converged:
                    return


def _stepper(plan: Plan, context: RunContext, work: Workload, update: Update, stack: ExitStack) -> Resident | Streamed:
    schedule: Schedule = plan.schedule
    if context.cluster:
        return Streamed(context, work, schedule, update, None, plan.threads)
    began = time.monotonic()
    with context.stop_policy.interruptible():
        update.compile()
        if work.tracker:
            work.tracker.update.compile()
    window = stack.enter_context(open_window(context.chunking, schedule.slots, plan.threads))
    context.timings["compile_seconds"] = time.monotonic() - began
    if schedule.streamed:
        return Streamed(context, work, schedule, update, window, plan.threads)
    return Resident(context, work, schedule, update, window)


def _passes(steps: Iterator[Step], expected: int, schedule: Schedule) -> Iterator[tuple[list[Step], bool]]:
    """The steps of each pass, and whether it is the last before a kept time. There is at least one pass."""
    if schedule.streamed:
        even = pass_lengths(max(expected, 1), schedule.pace.steps)
        planned: Iterator[int] = (length for length, count in even for _ in range(count))
    else:  # the window was sized for whole passes and single steps
        planned = itertools.repeat(schedule.pace.steps, expected // schedule.pace.steps)
    upcoming = list(itertools.islice(steps, 1))
    for length in itertools.chain(planned, itertools.repeat(1)):
        own = upcoming + list(itertools.islice(steps, length - 1))
        upcoming = list(itertools.islice(steps, 1))
        yield own, not upcoming
        if not upcoming:
            return


def _advance(
    stepper: Resident | Streamed, steps: list[Step], mark: SolverState, context: RunContext, work: Workload
) -> SolverState:
    changes = stepper.advance(steps, lambda share: context.progress.update(mark.steps + share * len(steps)))
    after = _state_after(mark, steps, changes, work)
    if (taken := after.steps - mark.steps) < len(steps):  # so that the answer does not depend on the length of a pass
        return _advance(stepper, steps[:taken], mark, context, work)
    return after


def _state_after(mark: SolverState, steps: list[Step], changes: Changes, work: Workload) -> SolverState:
    """After these steps, or after the first of them at which the solve can stop."""
    details, has_stopped = dict(mark.details), work.tracker.has_stopped if work.tracker else None
    for k, step in enumerate(steps):
        details["duration"] = step.end
        stops = False
        if has_stopped:
            stops, details["front"] = has_stopped(step, float(changes[TRACKED][k]), dict(details.get("front", {})))
        if work.tolerance and step.tests_convergence:
            stops = stops or changes[STATE][k] / (step.end - step.start) < work.tolerance
        if stops:
            return replace(mark, steps=step.number + 1, converged=True, details=details)
    return replace(mark, steps=mark.steps + len(steps), details=details)
