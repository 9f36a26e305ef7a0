"""Each HeteroCL construct, and each trap in how it is used."""

import math
import random

import numpy as np
import pytest
from odp_models import run

from bigdp.errors import InputError
from bigdp.odp import heterocl as hcl
from bigdp.odp.graph_functions import max_4n, my_abs, my_max, my_min, my_sign, new_abs


@pytest.mark.parametrize(("slope", "expected"), [(2, 1), (0.5, 2), (-0.5, 3), (-2, 4)])
def test_only_the_first_true_branch_acts(slope, expected):
    def law(t, x, p):
        s = hcl.scalar(0, "s")
        with hcl.if_(p[0] > 1):
            s[0] = 1
        with hcl.elif_(p[0] > 0):
            s[0] = 2
        with hcl.elif_(p[0] > -1):
            s[0] = 3
        with hcl.else_():
            s[0] = 4
        return (s[0],)

    assert run(law, [slope, 0]) == [expected]


def test_elif_does_not_see_what_its_if_wrote():
    def law(t, x, p):
        s = hcl.scalar(p[0], "s")
        with hcl.if_(s[0] > 0):
            s[0] = -s[0]
        with hcl.elif_(s[0] < 0):
            s[0] = 7
        return (s[0],)

    assert run(law, [2, 0]) + run(law, [-2, 0]) == [-2, 7]


@pytest.mark.parametrize(("mode", "expected"), [("min", [-1, 1]), ("max", [1, -1]), ("other", [1, 1])])
def test_python_bools_as_conditions(mode, expected):
    def law(t, x, p):
        s = hcl.scalar(1, "s")
        with hcl.if_(p[0] > 0), hcl.if_(mode == "min"):
            s[0] = -s[0]
        with hcl.elif_(np.bool_(mode == "max")):
            s[0] = -s[0]
        return (s[0],)

    assert run(law, [3, 0]) + run(law, [-3, 0]) == expected


def test_scalars_without_an_index():
    def law(t, x, p):
        a, b = hcl.scalar(p[0] * 2, "a"), hcl.scalar(0, "a")
        with hcl.if_(a >= 1):
            b[0] = -a
        c = hcl.scalar(b)
        c.v = a
        return a, b, c.v, a * b + hcl.cos(b - b)

    assert run(law, [1.5, 0]) == [3, -3, 3, -8]
    assert run(law, [0.25, 0]) == [0.5, 0, 0.5, 1]


def test_functions():
    def law(t, x, p):
        a, b = p
        return hcl.sin(a) / hcl.cos(a), hcl.sqrt(b), hcl.exp(a), hcl.log(b), a**2, b**1.5, hcl.power(a, 3), 2**a

    a, b = -0.4, 2.5
    assert run(law, [a, b]) == pytest.approx([math.tan(a), b**0.5, math.exp(a), math.log(b), a * a, b**1.5, a**3, 2**a])


@pytest.mark.parametrize("p", [(1, 1), (1, -1), (-1, -1)])
def test_and_or_select_take_many_conditions(p):
    def law(t, x, p):
        tests = (p[0] > 0, p[1] > 0)
        return hcl.select(hcl.and_(*tests, True), 1, 0), hcl.select(hcl.or_(False, *tests), p[0], 9)

    assert run(law, p) == [min(p) > 0, p[0] if max(p) > 0 else 9]


def test_types_and_casts():
    def law(t, x, p):
        whole, real = hcl.scalar(0, "i", dtype=hcl.Int()), hcl.scalar(0, "f", dtype=hcl.Float())
        whole[0], real[0] = p[0], p[0]
        return whole, real, hcl.cast(hcl.Int(), p[1]), hcl.cast(hcl.Float(), p[1]), hcl.cast(hcl.UInt(8), 2.9)

    hcl.init(hcl.Float())
    hcl.config.init_dtype = hcl.Float(32)
    assert run(law, [2.7, -1.5]) == [2, 2.7, -1, -1.5, 2]
    with pytest.raises(InputError, match="must be hcl.Float"):
        hcl.init(hcl.Int())


def test_scratch_arrays():
    def law(t, x, p):
        rows = hcl.compute((2, 2), lambda *x: 0, "rows")
        ramp = hcl.compute((3,), lambda i: 10 * i)
        rows[0, 1] = p[0]
        with hcl.if_(p[0] > 0):
            rows[1][0] += ramp[2]
        rows[1, hcl.cast(hcl.Int(), p[1])] += 1
        return rows

    assert run(law, [3, 1]) == [0, 3, 20, 1]
    assert run(law, [-3, 0]) == [0, -3, 1, 0]


def test_for_repeats_its_body():
    def law(t, x, p):
        total, pairs, powers = hcl.scalar(0), hcl.scalar(0), hcl.compute((4,), lambda i: 0)
        with hcl.for_(0, 2, name="k") as k:
            total[0] += p[k] * (k + 1)
        with hcl.for_(0, 4) as i:
            fresh = hcl.scalar(0)
            fresh[0] += hcl.power(p[1], i)
            powers[i] = fresh
            with hcl.for_(0, i) as j, hcl.if_(j < p[0]):
                pairs[0] += 1
        with hcl.for_(6, 0, -2) as i:
            total[0] += 100 * i
        return total, pairs, powers

    assert run(law, [1.5, -2]) == [1197.5, 5, 1, -2, 4, -8]


def test_a_scalar_made_in_a_branch_and_helpers_that_branch():
    def clipped(value):
        result = hcl.scalar(value, "result")
        with hcl.if_(value > 1):
            result[0] = 1
        return result[0]

    def law(t, x, p):
        s = hcl.scalar(-5, "result")
        with hcl.if_(p[0] > 0):
            inner = hcl.scalar(p[0], "result")
            inner[0] *= 2
            s[0] += clipped(inner[0]) + clipped(p[1])
        return (s[0],)

    assert [run(law, p)[0] for p in ([0.25, 3], [4, 0.5], [-1, 3])] == [-3.5, -3.5, -5]


def test_numpy_scalars_on_the_left():
    def law(t, x, p):
        s = hcl.scalar(np.float32(2), "s")
        with hcl.if_(np.float64(0) < p[0]):
            s[0] = np.array([3.0])[0] * s + np.int64(1) - np.float32(1) / s[0]
        return np.float64(2) * s, np.float64(1) - p[0]

    assert run(law, [4, 0]) == [13, -3]


def test_python_control_flow_is_unrolled_and_bare_expressions_return():
    def law(t, x, p):
        s = hcl.scalar(0)
        for k in range(3):
            if k != 1:
                s[0] += k + p[0]
        return s[0], x[1] * p[1], t[0], 4

    assert run(law, [1, 2], x=(0, 3), t=0.5) == [4, 6, 0.5, 4]


def test_a_guarded_division():
    def law(t, x, p):
        length, u = hcl.sqrt(p[0] * p[0] + p[1] * p[1]), hcl.scalar(9)
        with hcl.if_(length == 0):
            u[0] = 0
        with hcl.else_():
            u[0] = p[0] / length
        return (u[0],)

    assert run(law, [0.0, 0.0]) + run(law, [3, 4]) == [0, 0.6]


def test_a_named_expression_sees_later_writes_but_a_scalar_does_not():
    def law(t, x, p):
        s = hcl.scalar(1)
        lazy, copy, size = s[0] * 2, hcl.scalar(s[0] * 2), my_abs(s[0])
        s[0] = p[0]
        return lazy, copy, size

    assert run(law, [5, 0]) == [10, 2, 1]


def test_the_graph_helpers():
    def law(t, x, p):
        a, b = p
        s = hcl.scalar(0)
        with hcl.if_(a > 5):
            s[0] = 1
        with hcl.elif_(my_abs(a) > 1):
            s[0] = 2
        return my_min(a, b), my_max(a, b), max_4n(a, b, -1, 1), new_abs(a), my_sign(a), my_sign(b), s

    assert run(law, [-2, 0]) == [-2, 0, 1, 2, -1, 0, 2]


@pytest.mark.parametrize("second", [lambda: hcl.elif_(True), hcl.else_])
@pytest.mark.parametrize("before", ["nothing", "a store", "an else"])
def test_elif_and_else_must_follow_a_branch(second, before):
    def law(t, x, p):
        s = hcl.scalar(0)
        if before != "nothing":
            with hcl.if_(p[0] > 0):
                s[0] = 1
        if before == "a store":
            s[0] = 2
        if before == "an else":
            with hcl.else_():
                s[0] = 2
        with second():
            s[0] = 3
        return (s,)

    with pytest.raises(InputError, match=r"(?s)straight after an hcl.if_.*test_heterocl.py:\d+"):
        run(law, [1, 0])


@pytest.mark.parametrize("name", ["break_", "placeholder", "create_schedule", "Fixed"])
def test_anything_else_fails_by_name(name):
    with pytest.raises(InputError, match=rf"hcl.{name} is not supported \(.*test_heterocl.py:\d+"):
        run(lambda t, x, p: getattr(hcl, name)(), [0, 0])


def test_misuse_is_named():
    def unbounded(t, x, p):
        with hcl.for_(0, p[0]):
            return (0,)

    with pytest.raises(InputError, match="bounds of hcl.for_ must be constant"):
        run(unbounded, [1, 0])
    with pytest.raises(InputError, match="use hcl.if_"):
        run(lambda t, x, p: 1 if hcl.scalar(p[0]) > 0 else 2, [1, 0])
    with pytest.raises(InputError, match="hcl.scalar was used outside a solver"):
        hcl.scalar(0)


def _random_block(rng, depth):
    def statement():
        if depth and rng.random() < 0.5:
            tests = [(rng.randrange(3), rng.choice("<>"), rng.random() < 0.5) for _ in range(rng.randint(1, 3))]
            arms = [(test, _random_block(rng, depth - 1)) for test in tests]
            return arms + [(None, _random_block(rng, depth - 1))] * rng.randrange(2)
        return rng.randrange(3), rng.randrange(3), rng.randint(-2, 2)

    return [statement() for _ in range(rng.randint(1, 3))]


def _holds(test, cells):
    value, (_, side, strict) = cells[test[0]][0], test
    return (value < 0 if strict else value <= 0) if side == "<" else (value > 0 if strict else value >= 0)


def _execute(block, cells, recorded):
    for statement in block:
        if isinstance(statement, tuple):
            cells[statement[0]][0] = statement[2] - cells[statement[1]][0]
        elif recorded:
            for k, (test, body) in enumerate(statement):
                with hcl.else_() if test is None else (hcl.elif_ if k else hcl.if_)(_holds(test, cells)):
                    _execute(body, cells, recorded)
        else:
            _execute(next((body for test, body in statement if not test or _holds(test, cells)), []), cells, recorded)
    return [cell[0] for cell in cells]


@pytest.mark.parametrize("seed", range(25))
def test_random_programs_agree_with_plain_python(seed):
    rng = random.Random(seed)
    block = _random_block(rng, 2)
    for _ in range(6):
        p = [rng.randint(-2, 2) for _ in range(3)]
        traced = run(lambda t, x, p: _execute(block, [hcl.scalar(value) for value in p], True), p)
        assert traced == _execute(block, [[value] for value in p], False)
