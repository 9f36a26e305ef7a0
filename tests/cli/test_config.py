"""Config files as people save them give the same problem, or a message that names the cause."""

import math
import random

import pytest
from cli_samples import CONFIG, WITHOUT_TARGET, edited, write

import bigdp
from bigdp.cli import examples
from bigdp.cli.arithmetic import evaluate
from bigdp.cli.config import load
from bigdp.errors import InputError


def identity(problem):
    traced = problem.traced()
    return traced.identity(), traced.times


def python_twin():
    names = ["x", "y", "heading"]
    grid = bigdp.Grid([-4, -4, -math.pi], [4, 4, math.pi], [21, 21, 20], periodic=[2], names=names)
    target = bigdp.shapes.ball([0, 0], 0.5, axes=[0, 1])
    return bigdp.Reachability(bigdp.systems.Air3D(), grid, target, goal="avoid", times=[0.5, 1.5], scheme="upwind1")


SAME = {
    "plain": CONFIG,
    **{codec: CONFIG.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "crlf": CONFIG.replace("\n", "\r\n"),
    "cr": CONFIG.replace("\n", "\r"),
    "code page in a comment": ("# Zürich, 10°\n" + CONFIG).encode("cp1252"),
    "table case": edited("[grid]", "[GRID]"),
    "key case": edited("radius", "Radius"),
    "system case": edited('"air3d"', '"Air3D"'),
    "kind case": edited('"reachability"', '"Reachability"'),
    "shape case": edited('"ball"', '" BALL"'),
    "axis case": edited('periodic = ["heading"]', 'periodic = "Heading"'),
    "default kind": edited('kind = "reachability"', ""),
    "exponent": edited("radius = 0.5", "radius = 5e-1"),
    "quoted number": edited("[21, 21, 20]", '["21", 21.0, "2*10"]'),
    "arithmetic": edited('"-pi"', '" -2*PI / 2"'),
    "greek": edited('"-pi"', '"−π"'),
    "quoted flag": edited("goal =", 'tube = "True"\ngoal ='),
    "union of one": edited("[target]", "[[target]]"),
    "hyphen": edited("[grid]", 'evader-speed = "2/2"\n[grid]'),
}


@pytest.mark.parametrize("variant", SAME)
def test_variants_give_the_problem_that_python_gives(tmp_path, variant):
    path = write(tmp_path, SAME[variant], "mes modèles/air 1.toml")
    assert identity(load(path).problem) == identity(python_twin())


REFUSED = [
    (edited("radius", "raduis"), ["target.raduis", "Did you mean 'radius'"]),
    (edited("[grid]", "[gird]"), ["gird", "Did you mean 'grid'"]),
    (edited("name =", "nmae ="), ["system.nmae", "Did you mean 'name'"]),
    (edited('shape = "ball"', 'shap = "ball"'), ["target.shap", "Did you mean 'shape'"]),
    (edited("kind =", "knd ="), ["problem.knd", "Did you mean 'kind'"]),
    (edited('"air3d"', '"air3"'), ["system.name", "Did you mean 'air3d'"]),
    (edited('"air3d"', "3"), ["system.name is 3"]),
    (edited('"air3d"', '"absent.py:Car"'), ["system.name", "absent.py", "No such file"]),
    (edited("[grid]", "evader_sped = 1\n[grid]"), ["system.evader_sped", "'evader_speed'"]),
    (edited("[grid]", "evader_speed = -1\n[grid]"), ["system.evader_speed is -1"]),
    (edited('"upwind1"', '"weno7"'), ["problem.scheme", "Did you mean 'weno"]),
    (edited('"ball"', '"bal"'), ["target.shape", "Did you mean 'ball'"]),
    (edited('"reachability"', '"value-iteration"'), ["problem.kind", "for Air3D"]),
    (edited('goal = "avoid"', ""), ["problem.goal is missing"]),
    (edited("[21, 21, 20]", "[21, 21]"), ["grid.shape has 2 entries"]),
    (edited("[21, 21, 20]", "1000000"), ["grid.shape", "limit"]),
    (edited("[21, 21, 20]", "3").replace("upwind1", "weno5"), ["problem.scheme", "at least 4 nodes"]),
    (edited("[-4, -4,", "[4, -4,"), ["grid.lower[0] is 4", "below upper[0]"]),
    (edited('"-pi"', '"-pie"'), ["grid.lower[2] is '-pie'", "arithmetic on pi"]),
    (edited('"-pi"', "nan"), ["grid.lower[2] is nan"]),
    (edited('"-pi"', "-pi"), ["line 5", "go in quotes"]),
    (edited('axes = ["x", "y"]', 'axes = ["x", "yy"]'), ["target.axes", "Did you mean 'y'"]),
    (edited("center = [0, 0]", "center = [0, 0, 0]"), ["target.center has 3 entries"]),
    (edited("radius = 0.5", "radius = 0,5"), ["line 20", "with a point"]),
    (edited("radius = 0.5", 'radius = "0,5"'), ["target.radius is '0,5'"]),
    (edited("radius = 0.5", "radius = 0.5\nRadius = 1"), ["target.radius is given twice"]),
    (edited("goal =", "tube = False\ngoal ="), ["line 13", "lower case"]),
    (edited("goal =", 'tube = "maybe"\ngoal ='), ["problem.tube is 'maybe'"]),
    (edited('"avoid"', "“avoid”"), ["line 13", "plain quotes"]),
    (edited('"x", "y", "heading"', '"x", "é", "heading"').encode("cp1252"), ["save the file as UTF-8"]),
    (CONFIG + "[target]\n", ["line 22", "[[target]]"]),
    (CONFIG + '[run]\nmemory = "lots"', ["run.memory is 'lots'"]),
    (CONFIG + "[run]\nmemroy = 1", ["run.memroy", "'memory'"]),
    (CONFIG + "[run]\noverwrite = true", ["--overwrite"]),
    (CONFIG + '[run]\nstore = "C:\\data"', ["single quotes"]),
    (WITHOUT_TARGET, ["[target] table is missing"]),
    ("", ["[system] table is missing"]),
    (b"\x89PNG\r\n\0\0\0\0", ["not text"]),
    ("a = " + "[" * 5000, ["nested past the limit"]),
    ("a" + ".a" * 20_000 + " = 1", ["nested past the limit"]),
    ("#" * 1_000_001, ["limit of 1 MB"]),
]


@pytest.mark.parametrize(("text", "phrases"), REFUSED, ids=[phrases[0] for _, phrases in REFUSED])
def test_a_refusal_names_the_file_the_key_and_the_remedy(tmp_path, text, phrases):
    with pytest.raises(InputError) as refusal:
        load(write(tmp_path, text))
    assert [phrase for phrase in ("air.toml", *phrases) if phrase not in str(refusal.value)] == []


def test_any_value_under_any_key_loads_or_is_refused(tmp_path):
    values = ["[]", "{}", '""', "[[]]", "[{}]", "{a = 1}", "-1", "0", "1.5", "inf", "true", '"x"', "[1, 2]", '["a"]',
              "1979-05-27", "9" * 400, '"9**9**9"', '"a:b"', "[[1], 2]", '"\\u0000"', '"~absent0/x"']  # fmt: skip
    keys = ["system", "grid", "problem", "target", "run", "system.name", "system.evader_speed", "initial.array",
            "obstacle.function", "obstacle.union", "target.complement", "target.shape", "target.center", "target.axes",
            *(f"grid.{key}" for key in ("lower", "shape", "periodic", "names")),
            *(f"problem.{key}" for key in ("kind", "goal", "times", "tube", "scheme", "cfl", "dtype", "tolerance")),
            *(f"run.{key}" for key in ("store", "memory", "threads", "max_time", "scheduler", "progress"))]  # fmt: skip
    path = write(tmp_path)
    for key in keys:
        for value in values:
            try:
                assert load(path, [f"{key}={value}"]).problem.traced().grid.ndim == 3
            except InputError as refusal:
                assert str(refusal).startswith(str(path))


def test_random_damage_loads_or_is_refused(tmp_path):
    rng, refused = random.Random(0), 0
    for _ in range(300):
        data = bytearray(CONFIG.encode())
        at = rng.randrange(len(data))
        data[at : at + rng.randrange(3)] = rng.choice([b"", b'"', b"[", b"\n", b".", b"9", rng.randbytes(1)])
        try:
            load(write(tmp_path, bytes(data)))
        except InputError:
            refused += 1
    assert 100 < refused < 300


@pytest.mark.parametrize(
    ("text", "value"),
    [("2*pi", math.tau), ("-pi/2 + 1", 1 - math.pi / 2), ("1e-3", 0.001), ("-2^2", -4), ("np.pi", math.pi), ("08", 8)],
)
def test_arithmetic(text, value):
    assert evaluate(text) == value


@pytest.mark.parametrize("text", ["abs(1)", "pi.real", "9**9**9", "1/0", "(-1)**0.5", "True", "1 # 2", "1j", "", "2pi"])
def test_arithmetic_is_nothing_more(text):
    assert evaluate(text) is None


@pytest.mark.parametrize(
    ("overrides", "old", "new"),
    [
        (["grid.shape=12"], "[21, 21, 20]", "12"),
        (["GRID.Shape=5", "grid.shape = 7,8,9"], "[21, 21, 20]", "[7, 8, 9]"),
        (["grid.shape.2=9"], "[21, 21, 20]", "[21, 21, 9]"),
        (["grid.lower=[-3, -4, -pi]"], "[-4, -4,", "[-3, -4,"),
        (["problem.scheme=weno5"], "upwind1", "weno5"),
        (["problem.tube=False"], "goal =", "tube = false\ngoal ="),
        (["system.pursuer_speed=pi/2"], "[grid]", f"pursuer_speed = {math.pi / 2}\n[grid]"),
        (
            ["obstacle={shape='below', axis='y', value=-3}"],
            "[grid]",
            "[obstacle]\nshape='below'\naxis=1\nvalue=-3\n[grid]",
        ),
    ],
)
def test_an_override_is_the_same_as_an_edit(tmp_path, overrides, old, new):
    overridden = identity(load(write(tmp_path), overrides).problem)
    assert overridden == identity(load(write(tmp_path, edited(old, new))).problem) != identity(python_twin())


@pytest.mark.parametrize(
    ("override", "phrase"),
    [("grid.shape", "KEY=VALUE"), ("grid.shap=3", "from --set.*'shape'"), ("grid.shape.3=1", "0 to 2"),
     ("problem.goal.x=1", "single value"), ("shape=12", "not a known key")],
)  # fmt: skip
def test_a_bad_override_is_refused(tmp_path, override, phrase):
    with pytest.raises(InputError, match=phrase):
        load(write(tmp_path), [override])


@pytest.mark.parametrize("memory", ['"4 gb"', '"4G"', "4e9"])
def test_run_settings(tmp_path, memory):
    path = write(tmp_path, CONFIG + f'[Run]\nstore = "a b.zarr"\nmemory = {memory}\nmax-time = 01:30:00\nthreads = "2"')
    assert load(path).run == {"store": tmp_path / "a b.zarr", "memory": 4 * 10**9, "max_time": 5400, "threads": 2}
    assert str(load(path, ["run.store=here.zarr"]).run["store"]) == "here.zarr"


@pytest.mark.parametrize("name", examples.names())
def test_every_shipped_config_traces(name):
    problem, run = load(examples.folder() / f"{name}.toml")
    assert problem.traced().grid == problem.grid
    assert "memory" not in run and "store" not in run
