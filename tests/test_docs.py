"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import bigdp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_examples(page):
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)), names)
    return names


def test_the_readme_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = run_examples("README.md")["result"]
    assert result.value([1.5, 0, 3.1]) < 0 < result.value([3, 3, 0])


def test_the_glider_can_be_solved():
    grid = bigdp.Grid([-3, -3, -3.1416], [3, 3, 3.1416], [41, 41, 24], periodic=[2])
    target = bigdp.shapes.ball([0, 0], 1, axes=[0, 1])
    glider = run_examples("docs/dynamics.md")["Glider"]()
    result = bigdp.solve(bigdp.Reachability(glider, grid, target, goal="reach", times=1), progress=False)
    assert result.value([-1.5, 0, 0]) < 0 < result.value([2, 0, 0])


def test_the_slippery_walk():
    result = run_examples("docs/api.md")["result"]
    assert result.value([0.9]) == pytest.approx(-1 / (1 - 0.9 * 0.2), abs=1e-3)
    assert result.control([0.5]) == pytest.approx([0.1])


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
