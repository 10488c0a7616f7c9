import os
import signal
from dataclasses import dataclass
from pathlib import Path

import pytest

from edgepitch.cli import main
from tests.jetson import board_report
from tests.jetson.simulated import simulate_board  # noqa: F401  (a fixture)

SHARED_DATA = Path(os.environ.get("EDGEPITCH_TEST_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")


def pytest_configure(config):
    config.pluginmanager.register(board_report)
    # A shell's background job ignores Ctrl-C, and so would every process that a test starts and interrupts.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["EDGEPITCH_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def shared():
    """Real recordings and upstream checkpoints, which may not be redistributed."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the recordings and upstream checkpoints are absent; EDGEPITCH_TEST_DATA names their folder")
    return SHARED_DATA


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run the command in this process."""

    def run(*arguments):
        capsys.readouterr()  # what was printed before is not the command's
        code = 0
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code or 0
        return Outcome(code, *capsys.readouterr())

    return run
