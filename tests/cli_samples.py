"""A small config, and ways to run the command on it."""

import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
COMMAND = [sys.executable, "-m", "bigdp"]

CONFIG = """\
[system]
name = "air3d"

[grid]
lower = [-4, -4, "-pi"]
upper = [4, 4, "pi"]
shape = [21, 21, 20]
periodic = ["heading"]
names = ["x", "y", "heading"]

[problem]
kind = "reachability"
goal = "avoid"
times = [0.5, 1.5]
scheme = "upwind1"

[target]
shape = "ball"
center = [0, 0]
radius = 0.5
axes = ["x", "y"]
"""
WITHOUT_TARGET = CONFIG[: CONFIG.index("[target]")]


def write(folder, text=CONFIG, name="air.toml"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def edited(old, new):
    assert old in CONFIG
    return CONFIG.replace(old, new, 1)


def start(command, folder, **options):
    words = [str(word) for word in command]
    return subprocess.Popen(words, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)
