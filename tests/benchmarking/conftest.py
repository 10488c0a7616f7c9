import pytest

from edgepitch.benchmarking import running, timing


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    """These tests are about what is reported, which needs no steady figures."""
    monkeypatch.setattr(timing, "SHORTEST_RUN_SECONDS", 0)
    monkeypatch.setattr(timing, "LIVE_CALLS", 100)
    monkeypatch.setattr(timing, "LONGEST_LIVE_SECONDS", float("inf"))
    monkeypatch.setattr(running, "IDLE_SECONDS", 0)
