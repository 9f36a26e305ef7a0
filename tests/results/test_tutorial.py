"""The tutorial's code runs, and does what its text says."""

import re
from pathlib import Path

import numpy as np
import pytest

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_tutorial(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)), names)
    assert "in 7 s: True\nin 3 s: False" in capsys.readouterr().out
    assert names["calm"].arrival < names["worst"].arrival == pytest.approx(names["promised"], rel=0.05)
    assert names["report"].verdict == "sound"
    assert np.hypot(*names["worst"].states.T[:2]).min() >= 1
    assert {path.name for path in tmp_path.iterdir()} == {"boat.zarr", "boat.html", "boat.mat"}
