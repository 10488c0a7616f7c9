"""With a stand-in for each kind of ONNX Runtime. ``scripts/rehearse arm`` shows the same with the real wheels."""

import json
import os
import subprocess
import sys

import pytest

from edgepitch.backends.ort import offline_cores
from edgepitch.errors import EdgepitchError
from edgepitch.tracking import Tracker

ABORTS_ON_IMPORT = "import os; os.abort()"
ABORTS_IN_A_SESSION = "import os\ndef InferenceSession(*_, **__): os.abort()"
CRASHES_AT_EXIT = "import atexit, os; atexit.register(os.abort)\ndef InferenceSession(*_, **__): pass"
WORKS = "def InferenceSession(*_, **__): pass"


@pytest.fixture
def install(tmp_path, monkeypatch):
    def write(version, behaviour):
        (tmp_path / "onnxruntime").mkdir()
        (tmp_path / "onnxruntime" / "__init__.py").write_text(f'__version__ = "{version}"\n{behaviour}\n')
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.delitem(sys.modules, "onnxruntime", raising=False)
        return {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}

    return write


@pytest.mark.parametrize(
    ("version", "behaviour", "mode", "refused"),
    [
        ("1.19.2", ABORTS_IN_A_SESSION, "15W", True),
        ("1.22.0", ABORTS_ON_IMPORT, "15W", True),
        ("1.23.0", CRASHES_AT_EXIT, "15W", True),
        ("nightly", ABORTS_ON_IMPORT, "15W", True),
        ("1.23.0", WORKS, "15W", False),
        ("1.23.0", "raise ImportError", "15W", False),  # importing it gives that its own remedy
        # These three would be refused if they were tried at all.
        ("1.23.0", ABORTS_ON_IMPORT, "MAXN", False),
        ("1.18.1", ABORTS_ON_IMPORT, "15W", False),
        ("1.32.0", ABORTS_ON_IMPORT, "15W", False),
    ],
)
def test_only_a_doubtful_version_with_cores_offline_is_tried(
    simulate_board, install, version, behaviour, mode, refused
):
    simulate_board("orin-nx", mode)
    install(version, behaviour)
    assert bool(offline_cores.offline_cores_fault()) == refused


def test_cores_that_a_virtual_machine_has_not_been_given_do_not_count(simulate_board, install):
    simulate_board("orin-nx").put("/sys/devices/system/cpu/present", "0-3")
    install("1.22.0", ABORTS_ON_IMPORT)
    assert offline_cores.offline_cores_fault() is None


def test_the_trial_really_opens_a_session():
    assert subprocess.run([sys.executable, "-c", offline_cores._TRIAL]).returncode == 0


@pytest.mark.parametrize("command", [["doctor", "--json"], ["bench", "--seconds", "0.1", "--baselines", "none"]])
def test_commands_give_both_remedies_and_never_abort(simulate_board, install, command):
    board = simulate_board("orin-nx")
    before, environment = board.settings(), install("1.22.0", ABORTS_ON_IMPORT)
    done = subprocess.run(
        [sys.executable, "-m", "edgepitch", *command], env=environment, capture_output=True, text=True
    )
    told = done.stderr.splitlines()[-1] if command[0] == "bench" else str(json.loads(done.stdout))
    assert done.returncode == 1 and board.settings() == before
    assert "1.22.0 crashes" in told and "pip install" in told and "sudo nvpmodel -m 0" in told


def test_cores_that_go_offline_after_the_import_are_noticed(simulate_board, install):
    board = simulate_board("orin-nx", "MAXN")
    Tracker(backend="cpu").close()
    install("1.20.1", ABORTS_IN_A_SESSION)
    board.choose_mode("15W")
    with pytest.raises(EdgepitchError, match=r"1\.20\.1 crashes"):
        Tracker(backend="cpu")
