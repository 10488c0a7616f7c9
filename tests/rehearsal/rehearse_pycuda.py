"""Real pycuda, on a stand-in driver, under the simulated TensorRT and board."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.rehearsal import tones
from tests.rehearsal.cuda_toolkit import driver, pycuda_environment
from tests.rehearsal.provisions import JETPACK5, JETPACK6, PROJECT, attempt, output_of
from tests.simulated_gpu import VERSIONS

pytestmark = pytest.mark.parametrize("jetpack", [JETPACK5, JETPACK6], ids=lambda jetpack: jetpack.name)


@pytest.fixture
def board(simulate_board):
    return simulate_board("orin-nx")


@pytest.fixture
def edgepitch(jetpack, board, tmp_path):
    """Run the command, after any statement in ``first``."""
    python, packages = pycuda_environment(jetpack)
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(map(str, [PROJECT, packages, Path(__file__).with_name("shims")])),
        "LD_LIBRARY_PATH": str(driver(jetpack)),
        "SIMULATED_TENSORRT": VERSIONS[jetpack.tensorrt],
        "STAND_IN_DRIVER_LOG": str(tmp_path / "driver.log"),
    }

    def command(*arguments, first="pass"):
        program = f"{first}; import edgepitch.cli; edgepitch.cli.main()"
        return attempt(python, "-c", program, *arguments, env=environment, cwd=tmp_path)

    return command


@pytest.mark.parametrize("model", ["bundled", "upstream"])
def test_the_whole_benchmark(edgepitch, board, model, exported, tmp_path):
    files, before = exported(model), board.settings()
    models = [] if model == "bundled" else ["--model", files["fp32"].parent]
    done = edgepitch("bench", "--device", "orin-nx", "--seconds", 2, "--streams", 3, "--json", "-", *models)
    rows = {row["name"]: row for row in json.loads(output_of(done))["results"]}
    for precision in ("fp16", "int8"):
        row = rows[f"{files[precision].stem}.tensorrt"]
        assert row["engine"]["layers"][precision] > 0
        assert row["rpa"] == pytest.approx(rows[files["fp32"].stem]["rpa"], abs=0.03) and row["rpa"] > 0.5
    assert board.settings() == before
    assert "simulated TensorRT:" not in done.stderr
    processes = [json.loads(line) for line in (tmp_path / "driver.log").read_text().splitlines()]
    # Each precision has an engine for files and one for a live stream. A standalone file adds one for the group.
    assert len(processes) == 1 + 2 * (3 if model == "bundled" else 2)
    assert processes[-1]["replays"] and "CUDA graph" not in done.stderr
    assert all(each["launches"] and not (each["misuses"] or each["leaks"]) for each in processes), processes


@pytest.mark.parametrize("violation", ["pass", "stream.synchronize()", "gpu.allocate((1,))"])
def test_a_group_with_a_reset_is_right_whether_or_not_its_capture_is_spoilt(edgepitch, violation, tmp_path):
    program = f"""
import edgepitch, numpy as np
from edgepitch.backends.tensorrt.cuda import Gpu
def upload(gpu, memory, pinned, stream, real=Gpu.upload):
    {violation}
    real(gpu, memory, pinned, stream)
Gpu.upload = upload
audio, found = np.sin(np.outer([0.1, 0.2], np.arange(8000))), []
for backend in ("cpu", "tensorrt"):
    with edgepitch.Tracker("combnet.fp16", backend) as tracker:
        group = tracker.streams(2, 16000)
        tracks = [*group.push(audio), group.reset(1), *group.push(audio), *group.flush()]
    found.append(np.concatenate([track.frequency[track.voiced] for track in tracks]))
np.testing.assert_allclose(*found, rtol=0.005)
raise SystemExit"""
    done = edgepitch(first=program)
    output_of(done)
    account = json.loads((tmp_path / "driver.log").read_text().splitlines()[-1])
    assert ("cannot be replayed" in done.stderr) == (violation != "pass") == (not account["replays"]), done.stderr
    assert violation != "pass" or not (account["misuses"] or account["leaks"])


@pytest.mark.parametrize(
    ("wait", "graph"),
    [("Event.synchronize", "standalone"), ("Event.synchronize", "plain"), ("Stream.wait_for_event", "plain")],
)
def test_a_missing_synchronisation_shows(edgepitch, wait, graph, exported, tmp_path):
    model = exported("bundled")["fp16"]
    model = shutil.copy(model, tmp_path) if graph == "plain" else model
    tone = tones.write_tone(tmp_path / "tone.wav", 5)
    command = ["track", tone, "--backend", "tensorrt", "--model", model]
    right = tones.frequencies(output_of(edgepitch(*command)))
    tones.assert_is_the_tone(right)
    broken = edgepitch(*command, first=f"import pycuda.driver; pycuda.driver.{wait} = lambda *_: None")
    if broken.returncode:
        assert "not finite" in broken.stderr
    else:
        assert not np.allclose(tones.frequencies(broken.stdout), right, rtol=0.01)
