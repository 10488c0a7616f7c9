import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.simulated_gpu import simulated_gpu


def run_board_tests(folder, *options):
    command = [sys.executable, "-m", "pytest", "-m", "jetson", "-p", "no:cacheprovider", str(Path(__file__).parent)]
    return subprocess.run([*command, *options], cwd=folder, capture_output=True, text=True)


def test_they_skip_elsewhere(simulate_board, tmp_path):
    simulate_board(None)
    done = run_board_tests(tmp_path)
    assert done.returncode == 0 and "skipped" in done.stdout and "passed" not in done.stdout
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_they_pass_on_the_simulated_board_and_leave_one_report(simulate_board, tmp_path):
    simulate_board("orin-nx", "25W")
    with simulated_gpu("10.3"):
        done = run_board_tests(tmp_path)
    assert done.returncode == 0, done.stdout
    report = json.loads((tmp_path / "jetson-report.json").read_text())
    assert (report["version"], report["simulated"], report["board"]["module"]) == (1, True, "Orin NX 16GB")
    assert {test["outcome"] for test in report["tests"].values()} == {"passed"}
    assert any("bench" in test for test in report["tests"].values())
