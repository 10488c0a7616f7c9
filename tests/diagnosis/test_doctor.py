import importlib.util
import json
import os
import re
import subprocess
import sys
import types
from pathlib import Path

import pytest

from edgepitch import doctor
from edgepitch.diagnosis import software
from tests.simulated_gpu import simulated_gpu

PROJECT = Path(__file__).parents[2]


def findings(**options):
    return {finding.name: finding for finding in doctor(**options).findings}


@pytest.fixture
def distributions(monkeypatch, tmp_path):
    """Make pip's records show more packages."""

    def add(name):
        (tmp_path / f"{name}-1.23.0.dist-info").mkdir()
        (tmp_path / f"{name}-1.23.0.dist-info" / "METADATA").write_text(f"Name: {name}\nVersion: 1.23.0\n")
        monkeypatch.syspath_prepend(tmp_path)

    return add


def test_a_laptop_without_extras_is_healthy_and_told_what_each_brings(simulate_board, monkeypatch, cli):
    simulate_board(None)
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "mido" else find_spec(name))
    outcome = cli("doctor")
    assert outcome.code == 0, outcome.out
    assert re.search(r"ok +tracking +the bundled model reads a 220 Hz tone as 2\d\d", outcome.out)
    assert re.search(r'absent +\[midi\] +no mido.*\n +Run: pip install "\.\[midi\]"', outcome.out)
    assert re.search(r"absent +GPU", outcome.out)


def test_every_extra_in_all_is_examined():
    (listed,) = re.findall(r'^all = \["edgepitch\[(.*)\]"', (PROJECT / "pyproject.toml").read_text(), re.MULTILINE)
    assert set(software.EXTRAS) == set(listed.split(","))


def test_a_mixture_of_the_two_onnxruntimes_is_a_problem(simulate_board, distributions, cli):
    simulate_board("orin-nx")
    distributions("onnxruntime_gpu")
    outcome = cli("doctor", "--json")
    (found,) = (finding for finding in json.loads(outcome.out) if finding["name"] == "onnxruntime")
    assert outcome.code == 1 and found["status"] == "problem" and "both installed" in found["detail"]
    assert "pip uninstall -y onnxruntime onnxruntime-gpu" in found["remedy"] and "jp6/cu126" in found["remedy"]


@pytest.mark.parametrize(("left", "remedy"), [("onnxruntime-gpu", "pip uninstall"), ("onnxruntime", "reinstall")])
def test_the_empty_folder_that_uninstalling_one_leaves(monkeypatch, left, remedy):
    monkeypatch.setattr(software, "installed_version", {left: "1.23.0"}.get)
    monkeypatch.setitem(sys.modules, "onnxruntime", types.ModuleType("onnxruntime"))
    found = software.onnx_runtime(None)
    assert found.status == "problem" and remedy in found.remedy


def test_runs_when_the_required_packages_are_broken(simulate_board, tmp_path):
    simulate_board(None)
    (tmp_path / "numpy.py").write_text("raise ValueError('a damaged copy')")
    (tmp_path / "onnxruntime.py").write_text("raise ImportError")
    (tmp_path / "soundfile.py").write_text("raise OSError('cannot load library')")
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-m", "edgepitch", "doctor"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert all(words in done.stdout for words in ("a damaged copy", '"numpy<2"', "apt install libsndfile1"))


def test_a_board_in_order(simulate_board):
    simulate_board("orin-nx", "MAXN")
    with simulated_gpu("10.3"):
        found = findings()
    assert {found[name].status for name in ("tensorrt", "pycuda", "GPU", "board", "clocks", "power")} == {"ok"}
    assert (found["tensorrt"].detail, found["power"].detail) == ("10.3.0", "6.0 W, 52 C, from sysfs")


def test_a_bare_board_gets_the_commands_for_its_jetpack_and_is_left_alone(simulate_board, monkeypatch):
    board = simulate_board("agx-orin")
    board.path("/usr/bin/jetson_clocks").unlink()
    board.overheat()
    for module in ("tensorrt", "pycuda.driver"):
        monkeypatch.setitem(sys.modules, module, None)
    found = findings()
    assert found["tensorrt"].status == found["pycuda"].status == "problem"
    assert "apt install python3-libnvinfer" in found["tensorrt"].remedy
    assert "nvidia-l4t-tools" in found["jetson_clocks"].remedy and "sudo nvpmodel -m 0" in found["clocks"].remedy
    assert found["throttling"].status == "warning" and board.calls("nvpmodel") == [["-q"]]


def test_a_container_of_the_wrong_image_without_the_runtime(simulate_board, monkeypatch):
    monkeypatch.setenv("EDGEPITCH_SYSROOT", str(simulate_board("orin-nano").container()))
    monkeypatch.setenv("EDGEPITCH_IMAGE_L4T", "36.4.0")
    found = findings()
    assert "--runtime nvidia" in found["GPU"].remedy and "launch.py --build" in found["image"].remedy
    assert found["board"].remedy == "Set EDGEPITCH_BOARD to orin-nx or orin-nano."


def test_a_killed_run_is_reported_and_undone_on_request(simulate_board):
    board = simulate_board("orin-nx", "25W")
    before = board.settings()
    subprocess.run([sys.executable, "-c", "import edgepitch, os\nwith edgepitch.locked_clocks(): os._exit(0)"])
    assert "doctor --restore-clocks" in findings()["restoring"].remedy and board.locked
    assert "restoring" not in findings(restore_clocks=True) and board.settings() == before
