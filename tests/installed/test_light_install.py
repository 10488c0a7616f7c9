"""The installed package, as a board has it. CI also runs this file by itself, with NO_EXTRAS set where none are."""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

import edgepitch
from edgepitch.backends.plans import load_plan
from edgepitch.model_files.names import bundled_checkpoint

no_extras = pytest.mark.skipif(not os.environ.get("NO_EXTRAS"), reason="needs an environment with no extras")
TONE = sum(0.2 / n * np.sin(2 * np.pi * 220 * n * np.arange(44100) / 44100) for n in range(1, 6))


def command(*arguments):
    return subprocess.run([sys.executable, "-m", "edgepitch", *map(str, arguments)], capture_output=True, text=True)


@pytest.mark.parametrize("model", [None, "combnet.fp16", "combnet.int8"])
def test_every_bundled_model_tracks(model):
    track = edgepitch.track(TONE, 44100, model=model)
    assert track.voiced[10:-10].all()
    np.testing.assert_allclose(track.frequency[10:-10], 220, rtol=0.006)


def test_a_stream_gives_the_file_result():
    stream = edgepitch.Tracker().stream(44100)
    parts = [stream.push(chunk) for chunk in np.array_split(TONE, 37)] + [stream.flush()]
    streamed = np.concatenate([part.frequency for part in parts])
    np.testing.assert_allclose(streamed, edgepitch.track(TONE, 44100).frequency, rtol=5e-5)


def test_the_command_tracks_a_file(tmp_path):
    soundfile.write(tmp_path / "tone.flac", TONE, 44100)
    rows = command("track", tmp_path / "tone.flac").stdout.splitlines()
    assert (rows[0], len(rows)) == ("time,frequency,confidence,voiced", 102)
    assert float(rows[50].split(",")[1]) == pytest.approx(220, abs=1)


def test_the_package_carries_its_catalogue_and_plans():
    assert {"combnet", "etri"} <= {model["name"] for model in json.loads(command("models", "--json").stdout)}
    assert load_plan("orin-nx").batch == 128


@no_extras
def test_bench_runs_and_says_what_is_missing(tmp_path):
    assert importlib.util.find_spec("torch") is None
    outcome = command("bench", "--device", "cpu", "--json", tmp_path / "bench.json")
    assert "baselines" in outcome.stdout
    assert json.loads((tmp_path / "bench.json").read_text())["results"][0]["rtf"] > 0


@no_extras
@pytest.mark.parametrize("arguments", [["--help"], ["doctor"], ["export", "etri"], ["build"], ["serve"], ["eval", "."]])
def test_no_command_ends_in_a_traceback(arguments):
    outcome = command(*arguments)
    assert "Traceback" not in outcome.stderr
    assert outcome.stdout or "error: " in outcome.stderr


@no_extras
def test_the_kernel_was_built_or_its_absence_is_explained():
    if compiler := os.environ.get("MISSING_COMPILER"):
        assert edgepitch.Tracker().backend == "onnxruntime" and compiler in command("doctor").stdout
        assert compiler in command("track", "-", "--backend", "native").stderr
    else:
        assert edgepitch.Tracker().backend == "native"


@pytest.mark.parametrize("model", ["combnet", "combnet.fp16"])
def test_a_group_on_onnx_runtime_equals_each_stream_alone(model):
    """Left to reuse its buffers, release 1.18 corrupts this in FP16. CI installs that release on Python 3.8."""
    tracker, rows = edgepitch.Tracker(model, "cpu"), np.stack([TONE[:16000], TONE[::2][:16000], TONE[:16000] / 4] * 2)
    group = tracker.streams(len(rows), 16000)
    pushed = [group.push(chunk) for chunk in np.split(rows, 50, axis=1)]
    for row, parts in zip(rows, zip(*pushed)):
        found = np.concatenate([part.frequency for part in parts])
        np.testing.assert_allclose(found[10:], tracker.track(row, 16000).frequency[10 : len(found)], rtol=1e-3)


def test_the_bundled_checkpoint_and_the_server_s_page_are_there():
    assert bundled_checkpoint().is_file() and Path(edgepitch.__file__).with_name("serving").joinpath("page").is_dir()
