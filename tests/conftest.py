import os
from pathlib import Path

import pytest

from bigdp.engine import resources

# The user's own kernel cache is left alone. Workers and child processes inherit this.
os.environ["BIGDP_CACHE_DIR"] = str(Path(__file__).parents[1] / ".pytest_cache" / "bigdp")
# Plans must not depend on this disk's speed, nor solves on a job that the tests run in.
os.environ["BIGDP_MACHINE"] = "disk_read=3GB, disk_write=0.9GB"
os.environ.pop("SLURM_JOB_END_TIME", None)


@pytest.fixture(autouse=True)
def steady_baseline(monkeypatch):
    """A budget includes the process's own size, which here depends on which tests ran before.

    Tests of the measured size run in a process of their own.
    """
    monkeypatch.setattr(resources, "baseline", lambda threads: 300 * 10**6)
