"""Figures: what they hold, the `plot` command, and a page in a real browser."""

import os
import shutil

import numpy as np
import pytest
from result_cases import DISC, GOAL, Walker, from_array, solve
from scipy.interpolate import interpn

import bigdp
from bigdp.cli.main import main
from bigdp.errors import InputError

HOSTILE = "</script><b>%{x}"
GRID = bigdp.Grid([-3, -3], [3, 3], [61, 41], names=["x", HOSTILE])
CUBE = bigdp.Grid([0, 0, 0, 0], [1, 2, 3, 4], [5, 6, 7, 400], periodic=[1], names=["a", "b", "c", "d"])
ARRAY = np.random.default_rng(0).normal(size=(3, *CUBE.shape)).astype("float32") + np.arange(3).reshape(3, 1, 1, 1, 1)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("figures") / "walk.zarr"
    solve(bigdp.Reachability(Walker(), GRID, GOAL, obstacle=DISC, goal="reach", times=[0.5, 1, 2]), store=path)
    return path


def cube():
    return from_array(CUBE, ARRAY.astype("float32"), (0.0, 1.0, 2.0), (1, 4, 7, 400))


def test_slices_projections_and_the_order_of_axes():
    figure = cube().plot(["c", "a"], at={"b": 0, "d": 4}, kind="value")
    assert [trace.type for trace in figure.data] == ["heatmap", "contour"]
    assert (figure.layout.xaxis.title.text, figure.layout.yaxis.title.text) == ("c", "a")
    cut = ARRAY[:, :, 0, :, -1]
    np.testing.assert_allclose([frame.data[0].z for frame in figure.frames], cut, atol=1e-6)
    for frame in figure.frames:
        assert (frame.data[0].zmin, frame.data[0].zmax) == pytest.approx((cut.min(), cut.max()))
    solid = cube().plot([1, 0, 2], project="max", time=1, level=4)
    assert solid.data[0].type == "mesh3d" and not solid.frames and "max over d" in solid.layout.title.subtitle.text
    vertices = np.clip(np.transpose([solid.data[0][name] for name in "yxz"]).astype(float), 0, [1, CUBE.axes[1][-1], 3])
    assert len(vertices) > 100
    np.testing.assert_allclose(interpn(CUBE.axes[:3], ARRAY[1].max(axis=3), vertices), 4, atol=0.3)
    assert np.median(abs(interpn(CUBE.axes[:3], ARRAY[1].max(axis=3), vertices) - 4)) < 1e-5


def test_defaults_and_downsampling_are_stated():
    figure = cube().plot(["a", "d"])
    assert np.shape(figure.data[0].z) == (300, 5) and figure.data[0].y[-1] == 4
    assert figure.layout.title.subtitle.text == "at b = 1, c = 1.5; drawn from 5 × 300 of the nodes"
    assert "empty" in cube().plot(level=-99).layout.title.subtitle.text


def test_a_path_is_broken_at_a_periodic_seam():
    states = np.array([[0, 1.8, 0, 0], [0.1, 1.9, 0, 0], [0.2, 2.1, 0, 0]])
    np.testing.assert_allclose(cube().plot(["a", "b"], paths=states).data[-1].y, [1.8, 1.9, np.nan, 0.1])


def test_infinite_times_are_gaps():
    times = np.where(GRID.axes[0][:, None] > 0, np.inf, np.ones(GRID.shape))
    result = from_array(GRID, times)
    np.testing.assert_array_equal(np.isnan(result.plot().data[0].z).T, np.isinf(times))
    reachable = result.plot(kind="set").data[0]
    np.testing.assert_array_equal(reachable.contours.value >= reachable.z.T, np.isfinite(times))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": ["a", "e"]}, "not an axis"),
        ({"axes": [0, 1, 2], "kind": "value"}, "on 1 or 2"),
        ({"axes": [0, 1], "at": {"a": 0}}, "both in axes and in at"),
        ({"at": {"c": 9}}, "outside the grid"),
        ({"at": [1, 2]}, "must map axes"),
        ({"axes": [0], "at": {1: 0, 2: 0, 3: 0}, "project": "min"}, "no axis is left"),
        ({"kind": "set", "style": "surface"}, "applies only"),
        ({"paths": np.zeros((4, 2))}, r"\(n, 4\)"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        cube().plot(**options)


def test_a_store_alone_gives_the_target_and_the_obstacle(store):
    drawn = {trace.name: trace for trace in bigdp.open(store).plot().data}
    np.testing.assert_allclose(drawn["obstacle"].z, np.hypot(*np.meshgrid(*GRID.axes)) - 1, atol=1e-6)
    assert set(drawn) == {"value ≤ 0", "target", "obstacle"}


def test_the_command(store, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["plot", str(store)]) == 0 and "walk.html" in capsys.readouterr().out
    assert main(["plot", str(store), "--axes", "1", "--at", "x=pi/2", "--kind", "value", "--out", "line.html"]) == 0
    assert "x = 1.571" in (tmp_path / "line.html").read_text("utf-8")
    for bad in (["--axes", "z"], ["--at", "x"], ["--at", "x=a"], ["--at", "x=0,x=1"], ["--out", "a.doc"], ["--time=9"]):
        assert main(["plot", str(store), *bad]) == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["line.html", "walk.html"]


def test_the_page_works_offline_in_a_browser(store, tmp_path):
    browser_path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser_path is None:
        assert not os.environ.get("CI"), "CI must have chromium on PATH"
        pytest.skip("no chromium on PATH")
    from playwright.sync_api import sync_playwright

    assert main(["plot", str(store), "--out", str(tmp_path / "page.html")]) == 0
    with sync_playwright() as playwright:
        page, errors, requests = playwright.chromium.launch(executable_path=browser_path).new_page(offline=True), [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "page.html").as_uri())
        assert page.locator(".ytitle").text_content() == HOSTILE

        def width_of_the_set():
            return page.locator(".contour .contourfill path").first.evaluate("path => path.getBBox().width")

        at_the_end, rail = width_of_the_set(), page.locator(".slider-rail-touch-rect").bounding_box()
        page.mouse.click(rail["x"] + 5, rail["y"] + rail["height"] / 2)
        page.wait_for_function(f"document.querySelector('.contourfill path').getBBox().width < {0.9 * at_the_end}")
        assert page.locator(".slider-label").first.text_content() == "time 0.5"
        assert width_of_the_set() / at_the_end == pytest.approx(1.8 / 2.9, abs=0.08)
    assert errors == [] and all(url.startswith(("file:", "data:", "blob:")) for url in requests)
