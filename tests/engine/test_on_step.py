"""`solve(on_step=f)`: Python between the steps."""

import numpy as np
import pytest
import store_cases as cases
from small_machine import same_bits

import bigdp
from bigdp.errors import InputError, NumericalError

TIMES = (0.04, 0.2)


@pytest.fixture(autouse=True)
def small(monkeypatch):
    cases.shrink(monkeypatch)


def problem(**settings):
    return cases.problem(TIMES, **{"scheme": "split", **settings})


def solve(on_step, given=None, **options):
    return bigdp.solve(given or problem(), on_step=on_step, threads=1, progress=False, **options)


def test_an_observer_sees_every_step_and_changes_nothing():
    seen = {}
    result = solve(seen.__setitem__)
    assert len(seen) == result.steps and list(seen) == sorted(seen)
    assert same_bits(result.values, cases.uninterrupted(problem()))
    assert same_bits([seen[time] for time in TIMES], result.values)


def test_values_may_be_lowered_past_the_target():
    lowered = solve(lambda time, values: values - 5 * (time == TIMES[0])).values
    assert lowered[-1].max() < -3


def test_returning_and_editing_in_place_do_what_the_traced_rule_does():
    def in_place(time, values):
        values *= 0.5

    expected = cases.uninterrupted(problem(scheme="eno2", after_step=lambda t, x, v: 0.5 * v))
    assert same_bits(solve(lambda time, values: 0.5 * values.astype(float), problem(scheme="eno2")).values, expected)
    assert same_bits(solve(in_place, problem(scheme="eno2")).values, expected)


@pytest.mark.filterwarnings("ignore:tolerance stopped")
def test_what_the_function_changes_counts_against_the_tolerance():
    given = problem(tolerance=100, scheme="eno2")
    assert solve(lambda time, values: None, given).steps == 1
    assert solve(lambda time, values: values - 10 * (time < 0.1), given).steps > 2


@pytest.mark.parametrize(
    "on_step, error, words",
    [(3, InputError, "must be a function"), (lambda time, values: values[0], InputError, r"shape \(48,\)"),
     (lambda time, values: values < 0, InputError, "bool array"), (lambda time, values: True, InputError, "True"),
     (lambda time, values: np.where(values < 0, np.inf, values), NumericalError, "on_step gave NaN"),
     (lambda time, values: 1 / 0, ZeroDivisionError, "division")],
)  # fmt: skip
def test_a_bad_function_is_named(on_step, error, words):
    with pytest.raises(error, match=words):
        solve(on_step)


def test_it_is_refused_where_it_cannot_work(tmp_path):
    with pytest.raises(InputError, match="with a store"):
        solve(print, store=tmp_path / "s")
    given = cases.problem()
    with pytest.raises(InputError, match="only to a Reachability"):
        solve(print, bigdp.TimeToReach(given.system, given.grid, given.target))
    with pytest.raises(InputError, match="with on_step it needs"):
        solve(print, cases.problem(), memory=cases.budget("whole steps"))
    assert not list(tmp_path.iterdir())
