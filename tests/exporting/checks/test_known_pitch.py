"""Each likely mistake in a spec is named, with the value that mends it."""

import re

import pytest
import torch.nn.functional as F

import edgepitch
from tests.exporting.custom.user_models import FRAMES, HERTZ, WAVEFORM, OnFrames, OnWaveform, as_hertz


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
