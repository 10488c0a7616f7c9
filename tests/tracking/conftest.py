import pytest

from edgepitch import Tracker
from tests.tracking.signals import sung


@pytest.fixture(scope="session")
def tracker():
    return Tracker(threads=1)


@pytest.fixture(scope="session")
def clean(tracker):
    return tracker.track(sung(), 16000)
