"""The examples' code runs, and does what their text says."""

import re
from pathlib import Path

import numpy as np
import pytest

PAGE = Path(__file__).parents[1] / "docs" / "examples.md"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def run_section(heading):
    section = PAGE.read_text("utf-8").split(f"\n## {heading}\n")[1].split("\n## ")[0]
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", section, re.DOTALL)), names)
    return names


def test_the_safety_filter():
    names = run_section("A safety filter")
    assert names["report"].verdict == "sound"
    assert -2 < min(names["positions"]) < -1.7 and 1.7 < max(names["positions"]) < 2
    # Against the wind the car brakes at 0.8, and so needs v^2 / 1.6 to stop.
    assert names["safety"].value([0, 1.6]) == pytest.approx(2 - 1.6**2 / 1.6, abs=0.02)
    path = names["safety"].trajectory([0, 0], nominal=[1], margin=names["margin"])
    assert path.arrival is None and np.abs(path.states[:, 0]).max() > 1.7


def test_the_time_to_reach():
    names = run_section("A time to reach")
    assert 16.5 < names["path"].arrival == pytest.approx(names["promised"], rel=0.03)  # it is 16.5 m across
    assert np.hypot(*(names["path"].states - [22, 0]).T).min() >= 3
    assert np.isposinf(names["crossing"].value([59, 0]))


def test_the_mdp():
    names = run_section("An MDP")
    shop, orders, policy = names["Shop"](), names["orders"], names["policy"]
    assert orders[0] >= 6 and not orders[4:].any()
    chances = np.zeros((21, 21))
    for stock, order in enumerate(orders):
        for chance, (left,) in shop.transition([stock], [order]):
            chances[stock, int(left)] += chance
    rewards = [shop.reward([stock], [order]) for stock, order in enumerate(orders)]
    worth = np.linalg.solve(np.eye(21) - 0.95 * chances, rewards)
    np.testing.assert_allclose(policy.values[...], worth, rtol=0, atol=policy.error_bound)
