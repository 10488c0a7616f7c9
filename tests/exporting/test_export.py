import importlib.util
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from torch import nn

from edgepitch import EdgepitchError, Tracker, export
from edgepitch.exporting.core.sample_audio import recorded_audio
from edgepitch.model_files.metadata import read_description
from edgepitch.model_files.names import bundled_model
from edgepitch.synthesis import harmonic_tone
from edgepitch.units import cents_between
from tests.exporting import toys

COMBNET = Path(__file__).parents[2] / "export" / "combnet.pt"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("edgepitch.exporting.pipeline.MOST_FRAMES", 600)
        return export(COMBNET, tmp_path_factory.mktemp("combnet"))


def test_each_precision_has_its_file_which_says_what_it_is(report):
    names = sorted(path.name for path in report.paths["fp32"].parent.iterdir())
    assert names == [*(f"combnet.{form}.onnx" for form in ("fp16", "fp32", "int8-cpu", "int8")), "combnet.weights"]
    assert [read_description(path).precision for path in report.paths.values()] == ["fp32", "fp16", "int8", "int8"]
    assert "no INT8 LSTM" in report.files["int8"].float_layers["memory.lstm"]


@pytest.mark.skipif(not importlib.util.find_spec("tensorrt_rtx"), reason="needs the tensorrt-rtx extra")
def test_each_precision_compiles_in_tensorrt(report):
    assert all("TensorRT" in report.files[form].compiled_by for form in ("fp32", "fp16", "int8"))


@pytest.mark.parametrize("form", ["fp32", "fp16", "int8"])
def test_each_file_tracks_a_known_tone_whatever_the_batch(report, form):
    tone = harmonic_tone(np.full(16000, 220.0), 16000, [0.3, 0.2, 0.1])
    tracker = Tracker(report.paths[form], "cpu")
    track, in_small_calls = tracker.track(tone, 16000), Tracker(report.paths[form], "cpu", batch=3).track(tone, 16000)
    assert track.voiced[10:-10].all() and np.abs(cents_between(track.frequency[10:-10], 220)).max() < 20
    assert np.abs(cents_between(in_small_calls.frequency, track.frequency)[10:-10]).max() < 5
    assert ("int8-cpu" in tracker.backend) == (form == "int8")


def test_the_command_prints_the_table(cli, brief, tmp_path):
    outcome = cli("export", COMBNET, "-o", tmp_path / "new" / "folder", "--precision", "FP32")
    assert outcome.code == 0
    assert all(words in outcome.out for words in ("voicing flips", "silence", "full scale", "100.0%", "not compiled"))
    assert {path.name for path in (tmp_path / "new" / "folder").iterdir()} == {"combnet.fp32.onnx", "combnet.weights"}


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        (["--precision", "int4"], "Did you mean 'int8'"),
        (["--precision", ""], "Choose from: fp32, fp16, int8"),
        (["--calibration", "absent"], "absent"),
        (["--calibration", "empty"], "holds no audio"),
        (["--calibration", "silent.wav"], "is silent"),
        (["-o", "silent.wav"], "writable folder"),
    ],
)
def test_bad_options_name_their_remedy(cli, brief, tmp_path, monkeypatch, options, remedy):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    soundfile.write("silent.wav", np.zeros(8000), 8000)
    outcome = cli("export", COMBNET, *options)
    assert outcome.code == 1 and remedy in outcome.err
    assert not list(tmp_path.rglob("*.onnx"))


def test_calibration_draws_on_every_recording_at_the_models_rate(tmp_path):
    for hz, rate in ((200, 44100), (500, 16000)):
        soundfile.write(tmp_path / f"{hz}.wav", harmonic_tone(np.full(3 * rate, hz), rate, [0.5]), rate)
    halves = recorded_audio(tmp_path, 16000, 8000).reshape(2, -1)
    assert np.abs(np.fft.rfft(halves)).argmax(axis=1) == pytest.approx([200, 500], abs=8)


def test_the_users_audio_sets_the_scales(export_network, tmp_path):
    network = toys.crepe_like()
    soundfile.write(tmp_path / "mine.wav", toys.audio(seed=9), toys.RATE)
    by_default, again = (export_network(network, precision="int8").files["int8"].agreements for _ in range(2))
    mine = export_network(network, precision="int8", calibration=tmp_path).files["int8"].agreements
    assert by_default == again != mine


def test_a_graph_that_differs_from_pytorch_leaves_the_earlier_file(export_network, tmp_path):
    (tmp_path / "toy.fp32.onnx").write_text("earlier")
    frozen_by_tracing = toys.Apply(lambda x: x * (2 if len(x) > 100 else 1))
    with pytest.raises(EdgepitchError, match="does not match PyTorch"):
        export_network(toys.Chain(frozen_by_tracing))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_an_operator_that_jetpack_5_lacks_stops_the_export(export_network, tmp_path):
    with pytest.raises(EdgepitchError, match="no IsInf operator"):
        export_network(toys.Chain(toys.Apply(lambda x: torch.where(x.isinf(), 0.0, x))))
    assert not list(tmp_path.iterdir())


def test_a_refusal_by_tensorrt_stops_both_int8_files(export_network, tmp_path, monkeypatch):
    def refuse(path):
        raise EdgepitchError("the parser's words.")

    monkeypatch.setattr("edgepitch.exporting.pipeline.compile_check", refuse)
    with pytest.raises(EdgepitchError, match="does not compile: the parser's words"):
        export_network(toys.Chain(nn.Conv1d(1, 4, 8)), precision="int8")
    assert not list(tmp_path.iterdir())


def test_an_exported_file_is_not_exported_again(tmp_path):
    with pytest.raises(EdgepitchError, match="an export already"):
        export(bundled_model(), tmp_path, standalone=True)
