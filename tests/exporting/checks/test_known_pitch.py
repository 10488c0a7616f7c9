"""Each likely mistake in a spec is named, with the value that mends it."""

import re

import numpy as np
import pytest
import soundfile
import torch
import torch.nn.functional as F

import edgepitch
from edgepitch.synthesis import varied_audio
from tests.exporting.custom.user_models import FRAMES, HERTZ, WAVEFORM, Apply, OnFrames, OnWaveform, as_hertz


def warning(network, spec, folder):
    with pytest.warns(edgepitch.EdgepitchWarning) as caught:
        report = edgepitch.export(network, folder, spec=spec, precision="fp32")
    (found,) = report.warnings
    assert found in str(report) and any(found in str(each.message) for each in caught)
    return found


@pytest.mark.parametrize(
    ("wrong", "cause", "key", "right"),
    [
        ({"first_hz": 160}, "an octave too high", "first_hz", 80),
        ({"sample_rate": 16000}, "an octave too low", "sample_rate", 8000),
        ({"sample_rate": 11025}, "a constant factor of 0.72", "sample_rate", 8000),
        ({"first_hz": 78}, r"4\d cents too low", "first_hz", 80),
        ({"cents": 40}, "width is wrong", "cents", 35),
        ({"cents": 35.9}, "width is wrong", "cents", 35),
    ],
)
def test_a_wrong_value_is_put_right(brief, tmp_path, wrong, cause, key, right):
    found = warning(OnFrames(), {**FRAMES, **wrong}, tmp_path)
    assert re.search(cause, found)
    assert float(re.search(rf"{key} = (\d+\.?\d*)", found)[1]) == pytest.approx(right, rel=0.005)


def test_an_offset_in_time_is_measured(brief, tmp_path):
    found = warning(OnWaveform(before=lambda audio: F.pad(audio, (200, 0))[:, :-200]), WAVEFORM, tmp_path)
    assert "ms late" in found and int(re.search(r"Add (\S+) to", found)[1]) == pytest.approx(-200, abs=25)


def test_midi_numbers_and_a_high_threshold_are_named(brief, tmp_path):
    in_midi = OnWaveform(after=lambda logits: 69 + 12 * (as_hertz(logits)[0] / 440).log2())
    assert "MIDI" in warning(in_midi, HERTZ, tmp_path)
    assert "Lower the spec's threshold" in warning(OnFrames(), {**FRAMES, "threshold": 1}, tmp_path)


def with_a_volume(logits):
    hertz, confidence = as_hertz(logits)
    return hertz, logits.abs().mean(-1).tanh(), confidence


@pytest.mark.parametrize(
    ("after", "spec", "remedy"),
    [
        (lambda logits: 3 * F.pad(logits, (0, 1)), {**WAVEFORM, "activation": "softmax"}, {"unvoiced_bin": "last"}),
        (with_a_volume, HERTZ, {"outputs": ["0", "2"]}),
    ],
)
def test_voiced_noise_is_named_with_the_key_that_mends_it(export, after, spec, remedy):
    assert any(f"{next(iter(remedy))} = " in said for said in export(OnWaveform(after=after), spec).warnings)
    report = export(OnWaveform(after=after), {**spec, **remedy})
    nothing = np.r_[np.zeros(8000), np.random.default_rng(0).normal(0, 0.1, 8000)]
    assert not report.warnings and edgepitch.track(nothing, 8000, model=report.paths["fp32"]).voiced.mean() < 0.05


def test_a_context_that_changes_the_voicing_draws_a_warning_and_recordings_join_the_checks(export, tmp_path):
    def by_the_loudest(audio):
        level = F.avg_pool1d(audio.abs()[:, None], 160, 80, 80)[:, 0]
        hertz, confidence = as_hertz(inner(audio))
        return hertz, confidence * torch.tanh(2 * level / (level.max() + 1e-4))

    inner = OnWaveform()
    soundfile.write(tmp_path / "mine.wav", varied_audio(6, 8000, seed=3).samples, 8000)
    report = export(Apply(lambda audio, _: by_the_loudest(audio), inner), HERTZ, calibration=tmp_path / "mine.wav")
    assert "change their voicing" in report.warnings[-1] and "your audio" in str(report)
