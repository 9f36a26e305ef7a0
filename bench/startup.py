"""How long `bigdp solve` takes to make its first step, with a cold and a warm kernel cache."""

import os
import subprocess
import sys
import tempfile
import time

import harness

CASES = [("air3d", "split"), ("game8d", "split"), ("game8d", "weno5")]


def first_step(config: str, scheme: str, cache: str) -> float:
    """From the start of the process, on a grid so small that the step itself does not count."""
    changes = [f"--set={change}" for change in ("grid.shape=5", "problem.times=1e-4", f"problem.scheme={scheme}")]
    with tempfile.TemporaryDirectory() as store:
        path = harness.ROOT / "configs" / f"{config}.toml"
        command = [sys.executable, "-m", "bigdp", "solve", str(path), *changes, "--store", store]
        environment, began = os.environ | {"BIGDP_CACHE_DIR": cache}, time.perf_counter()
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
            (seconds,) = [time.perf_counter() - began for line in process.stdout if b"finished 1 step" in line]
    return seconds


def run(quick: bool, update_docs: bool) -> None:
    table = []
    for config, scheme in CASES:
        with tempfile.TemporaryDirectory() as cache:
            cold, *warm = (first_step(config, scheme, cache) for _ in range(4))
        table.append({"problem": config, "scheme": scheme, "cold s": cold, "warm s": sorted(warm)[1]})
    harness.report("startup", table, update_docs)
