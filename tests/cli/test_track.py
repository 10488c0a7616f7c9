import inspect
import io
import json
import subprocess
import sys

import numpy as np
import pytest
import soundfile

import edgepitch
from edgepitch.cli import live, track
from edgepitch.tracking.options import Options
from edgepitch.units import cents_between
from tests.tracking.signals import sung, tone

COMMAND = [sys.executable, "-m", "edgepitch", "track"]


@pytest.fixture
def voice(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("voice.wav", sung(), 16000)
    return tmp_path / "voice.wav"


def table(text):
    return np.genfromtxt(io.StringIO(text), delimiter=",", names=True)


def test_csv_goes_to_standard_output_and_the_choice_to_standard_error(cli, voice):
    outcome = cli("track", voice, "--hop-samples", 200, "--fmin", 200, "--min-voiced", 0.1, "--viterbi")
    expected = edgepitch.track(voice, hop_samples=200, fmin=200, min_voiced=0.1, viterbi=True)
    assert outcome.code == 0 and f"combnet fp32 with {edgepitch.Tracker().backend} on cpu" in outcome.err
    for name, values in vars(expected).items():
        np.testing.assert_allclose(table(outcome.out)[name], values, atol=1e-3)


@pytest.mark.parametrize(
    ("command", "functions"),
    [
        (track.command, [edgepitch.track_files, edgepitch.track, edgepitch.Tracker.track, Options]),
        (live.command, [edgepitch.live, edgepitch.Tracker.stream]),
    ],
)
def test_commands_have_the_defaults_of_the_library(command, functions):
    flags = {name: flag.default.default for name, flag in inspect.signature(command).parameters.items()}
    covered = {"audio", "output", "format", "lock_clocks", "each_channel"}
    for function in functions:
        for name, parameter in inspect.signature(function).parameters.items():
            if name in flags and parameter.default is not parameter.empty:
                assert flags[name] == parameter.default, name
                covered.add(name)
    assert set(flags) <= covered


@pytest.mark.parametrize(
    ("arguments", "written", "opening"),
    [
        ("-o new/a.json", "new/a.json", "{"),
        ("-o a.txt -f pitchtier", "a.txt", "File type"),
        ("-o out", "out/voice.csv", "time,"),
        ("-o out/ -f notes", "out/voice.notes.csv", "start,"),
    ],
)
def test_the_output_is_a_file_or_a_folder(cli, voice, arguments, written, opening):
    outcome = cli("track", voice, *arguments.split())
    assert (outcome.code, outcome.out) == (0, "")
    assert (voice.parent / written).read_text().startswith(opening)


def test_standard_input_can_be_drawn(cli, voice, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(voice.read_bytes())))
    assert cli("track", "-", "-o", "piped.svg").code == cli("track", voice, "-o", "named.svg").code == 0
    assert (voice.parent / "piped.svg").read_bytes() == (voice.parent / "named.svg").read_bytes()


def test_failures_are_listed_with_a_non_zero_exit(cli, voice):
    (voice.parent / "bad.wav").touch()
    outcome = cli("track", ".", "-o", "out", "-f", "json")
    assert outcome.code == 1 and "2/2 files" in outcome.err and "bad.wav: There is no audio" in outcome.err
    assert len(json.loads((voice.parent / "out" / "voice.json").read_text())["time"]) == 151
    assert "0 written to out, 1 skipped, 1 failed" in cli("track", ".", "-o", "out", "-f", "json", "--resume").err


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ("voice.wav voice.wav", "-o FOLDER"),
        (". -o all.csv", "-o FOLDER"),
        ("voice.wav -o ./voice.wav -f csv", "also an input"),
        ("voice.wav -o a.xyz", "--format"),
        ("voice.wav --channel 1", "no channel 1"),
        ("voice.wav --model voice.wav", "edgepitch export"),
        ("absent.wav", "No such file"),
    ],
)
def test_mistakes_get_a_remedy_and_change_nothing(cli, voice, arguments, remedy):
    before = voice.read_bytes()
    outcome = cli("track", *arguments.split())
    assert (outcome.code, outcome.out) == (1, "") and remedy in outcome.err
    assert [path.read_bytes() for path in voice.parent.iterdir()] == [before]


def test_clocks_are_locked_and_restored(cli, voice, simulate_board):
    board = simulate_board("orin-nx", "25W")
    before = board.settings()
    outcome = cli("track", voice, "--lock-clocks")
    assert outcome.code == 0 and "clocks locked" in outcome.err and board.settings() == before


def test_tracking_imports_nothing_heavy_and_a_closed_pipe_ends_it_quietly(voice):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], voice, "--hop", "0.0001", "--backend", "cpu"]
    with open("log", "w") as log, subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log) as process:
        assert process.stdout.readline().startswith(b"time,")
        process.stdout.close()
    lines = (voice.parent / "log").read_text().splitlines()
    assert process.returncode == 0 and all(line.startswith("import time:") for line in lines)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in lines}
    assert "onnxruntime" in imported and not imported & {"torch", "onnx", "scipy", "matplotlib", "rich"}


def test_torchcrepes_golden_pitch_is_reproduced(cli, shared, tmp_path):
    pytest.importorskip("torch")
    from edgepitch.checkpoints import load_checkpoint
    from edgepitch.exporting.pipeline import write_fp32

    folder = shared / "checkpoints"
    write_fp32(load_checkpoint(folder / "torchcrepe_tiny.pth"), tmp_path / "tiny.onnx")
    rows = table(cli("track", folder / "singing_16k.wav", "--model", tmp_path / "tiny.onnx").out)
    golden = np.load(folder / "torchcrepe_tiny.golden.npz")
    np.testing.assert_allclose(rows["time"], golden["time"])
    np.testing.assert_allclose(rows["confidence"], golden["confidence"], atol=1e-3)
    assert np.abs(cents_between(rows["frequency"], golden["f0"]))[golden["confidence"] > 0.5].max() < 0.1


def peak_megabytes(*arguments):
    """A go-between measures it, since a child's peak starts from its parent's."""
    script = "import resource as r, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    script += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    return int(subprocess.check_output([sys.executable, "-c", script, *COMMAND, *arguments])) / 1024


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="ru_maxrss has other units elsewhere")
def test_an_hour_takes_little_memory_and_does_not_drift(tmp_path):
    peaks, piece = {}, np.concatenate((sung(22050), tone(330, 0.5, 22050)))
    for minutes in (6, 60):
        with soundfile.SoundFile(tmp_path / "long.wav", "w", 22050, 1) as file:
            for _ in range(minutes * 30):
                file.write(piece)
        peaks[minutes] = peak_megabytes(tmp_path / "long.wav", "-o", tmp_path / "long.csv")
    assert peaks[60] < min(200, peaks[6] + 15), peaks
    rows = np.loadtxt(tmp_path / "long.csv", delimiter=",", skiprows=1)
    assert len(rows) == 360_001 and rows[-1, 0] == 3600
    # A millisecond's drift would move this vibrato by more than a cent.
    assert np.abs(cents_between(rows[359_830:359_920, 1], rows[2030:2120, 1])).max() < 0.3
