"""A program written against the first release keeps working. interface.json lists that release's interface, and is
never made again: names may be added, but none of these may go or change."""

import json
from pathlib import Path

import numpy as np
import pytest
import released_interface
import released_stores

import bigdp
from bigdp.cli.config import load

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())
# Stores that were made with the old defaults still resume; test_stores.py checks that.
CHANGED_DEFAULTS = {
    "bigdp.Reachability": {"scheme", "cfl"},
    "bigdp.TimeToReach": {"scheme", "max_iterations"},
    "bigdp.ValueIteration": {"max_iterations"},
}


@pytest.fixture(scope="module")
def today():
    return released_interface.describe()


def positional(words):
    """The names of the parameters that may be given without a keyword."""
    end = next((place for place, word in enumerate(words) if word.startswith("*")), len(words))
    return [word.partition("=")[0] for word in words[:end]]


def breaks(released, now, changed_defaults=()):
    """The parameters for which a call that worked would now fail, or mean something else."""
    before, after = (dict(word.partition("=")[::2] for word in words if word != "*") for words in (released, now))
    gone = [name for name in before if name not in after]
    changed = [name for name, default in before.items() if default and after.get(name, default) != default]
    required = [name for name, default in after.items() if not default and name[0] != "*" and before.get(name) != ""]
    moved = [name for place, name in enumerate(positional(released)) if positional(now)[place : place + 1] != [name]]
    return sorted({*gone, *required, *moved} | set(changed).difference(changed_defaults))


@pytest.mark.parametrize(("now", "broken"), [
    (["a", "b=1", "d=0", "*", "e=0", "c=2"], []), (["a", "b=1", "c=2"], []), (["a", "b=1"], ["c"]),
    (["a", "*", "b=1", "c=2"], ["b"]), (["a", "b=1", "*", "c=3"], ["c"]), (["a", "b=1", "*", "c=2", "d"], ["d"]),
])  # fmt: skip
def test_only_a_compatible_signature_passes(now, broken):
    assert breaks(["a", "b=1", "*", "c=2"], now) == broken


def test_every_name_and_parameter_is_kept(today):
    assert RELEASED["names"].keys() - today["names"].keys() == set()
    broken = {
        name: breaks(words, today["names"][name], CHANGED_DEFAULTS.get(name, ()))
        for name, words in RELEASED["names"].items()
        if words is not None
    }
    assert {name: words for name, words in broken.items() if words} == {}


@pytest.mark.parametrize("section", ["commands", "built in", "keys"])
def test_every_flag_built_in_model_and_plan_key_is_kept(today, section):
    lost = {name: set(words) - set(today[section].get(name, ())) for name, words in RELEASED[section].items()}
    assert {name: words for name, words in lost.items() if words} == {}


def test_the_documented_attributes_are_kept():
    problem = released_stores.PROBLEMS["reachability-upwind1"]()
    result = bigdp.solve(problem, threads=1, progress=False)
    documented = [
        (problem.grid, "axes spacing shape ndim size names"),
        (bigdp.plan(problem), " ".join(RELEASED["keys"]["plan"])),
        (result, "values grid times steps converged finished error_bound"),
        (result.trajectory([0.85, 0.0], refine=False), "times states controls disturbances arrival reason"),
    ]
    assert [name for thing, names in documented for name in names.split() if not hasattr(thing, name)] == []


GRID = """
[grid]
lower = [-1, -1]
upper = [1, "pi"]
shape = [5, 6]
periodic = ["y"]
names = ["x", "y"]
[run]
store = "s.zarr"
memory = "4GB"
threads = 2
checkpoint_every = "10min"
max_time = "1:00:00"
scheduler = "tcp://127.0.0.1:8786"
progress = false
"""
FIELDS = """
[system]
name = "models.py:Boat"
[[target]]
union = [{shape = "ball", center = [0], radius = 0.5, axes = ["x"]}, {shape = "below", axis = "x", value = -0.9}]
[[target]]
intersection = [{shape = "box", lower = [0], upper = [1], axes = [1]}, {shape = "above", axis = 0, value = 0.9}]
[[target]]
shape = "ellipsoid"
center = [0, 0]
semi_axes = [0.1, 0.2]
axes = ["x", "y"]
[obstacle]
function = "models.py:wall"
complement = true
"""
MODELS = "from released_stores import Boat, Slippery\n\ndef wall(x):\n    return x[0] - 0.95\n"
SETTINGS = {
    "reachability": {"goal": "avoid", "tube": False, "direction": "forward", "scheme": "weno3", "cfl": 0.5,
                     "tolerance": 0.1, "dtype": "float64"},
    "time_to_reach": {"tolerance": 0.1, "max_iterations": 7, "scheme": "lax_friedrichs", "dtype": "float64"},
    "value_iteration": {"discount": 0.5, "tolerance": 0.1, "max_iterations": 7, "interpolation": "nearest",
                        "dtype": "float64"},
}  # fmt: skip
REST = {
    "reachability": f'times = [0.5, 1]\n{FIELDS}[initial]\narray = "start.npy"',
    "time_to_reach": FIELDS,
    "value_iteration": '[system]\nname = "models.py:Slippery"',
}


@pytest.mark.parametrize("kind", SETTINGS)
def test_every_config_key_is_kept(tmp_path, kind):
    settings = "".join(f"{key} = {json.dumps(value)}\n" for key, value in SETTINGS[kind].items())
    (tmp_path / "all.toml").write_text(f'{GRID}[problem]\nkind = "{kind}"\n{settings}{REST[kind]}')
    (tmp_path / "models.py").write_text(MODELS)
    np.save(tmp_path / "start.npy", np.zeros((5, 6)))
    problem, run = load(tmp_path / "all.toml")
    assert {key: getattr(problem, key) for key in SETTINGS[kind]} == SETTINGS[kind]
    assert (run["memory"], run["threads"], run["checkpoint_every"], run["max_time"]) == (4 * 10**9, 2, 600, 3600)
