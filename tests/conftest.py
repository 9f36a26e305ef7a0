import pytest

from bigdp.engine import resources


@pytest.fixture(autouse=True)
def steady_baseline(monkeypatch):
    """A budget includes the process's own size, which here depends on which tests ran before.

    Tests of the measured size run in a process of their own.
    """
    monkeypatch.setattr(resources, "baseline", lambda threads: 300 * 10**6)
