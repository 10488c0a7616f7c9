"""What the model card promises of the bundled weights."""

from pathlib import Path

import numpy as np
import pytest

import edgepitch
from edgepitch.runtime.model_file import bundled_model
from edgepitch.synthesis import harmonic_tone, varied_audio
from edgepitch.units import cents_between, midi_to_hz

RATE = 16000
SERIES = 0.3 / np.arange(1, 13)
SETTLED = slice(15, -10)


def steady(hz, amplitudes, seconds=0.8):
    return edgepitch.track(harmonic_tone(np.full(int(seconds * RATE), hz), RATE, amplitudes), RATE)


@pytest.mark.parametrize(("amplitudes", "lowest"), [(SERIES, 24), (SERIES[:5], 24), ([0.5], 24)])
def test_every_note_from_c1_to_b6_is_voiced_and_in_tune(amplitudes, lowest):
    for hz in midi_to_hz(np.arange(lowest, 96)):
        track = steady(hz, amplitudes)
        assert track.voiced[SETTLED].all(), hz
        assert np.median(np.abs(cents_between(track.frequency[SETTLED], hz))) < 10, hz


@pytest.mark.parametrize("hz", [75.0, 85.0, 100.0, 110.0, 140.0, 220.0])
def test_a_telephone_voice_with_no_fundamental_keeps_its_octave(hz):
    numbers = np.arange(1, 41)
    track = steady(hz, 0.3 / numbers * (numbers * hz > 300) * (numbers * hz < 3400))
    assert track.voiced[SETTLED].all()
    assert np.abs(cents_between(track.frequency[SETTLED], hz)).max() < 10


def test_45_db_quieter_changes_nothing():
    samples = varied_audio(6, RATE, seed=5).samples
    loud, quiet = edgepitch.track(samples, RATE), edgepitch.track(samples * 10 ** (-45 / 20), RATE)
    np.testing.assert_array_equal(quiet.voiced, loud.voiced)
    assert np.abs(cents_between(quiet.frequency, loud.frequency)[loud.voiced]).max() < 0.1


@pytest.mark.parametrize(("offset", "hiss"), [(0, 0), (0.3, 0), (0, 0.1), (0.3, 1e-4)])
def test_silence_an_offset_and_hiss_are_unvoiced(offset, hiss):
    samples = offset + hiss * np.random.default_rng(0).standard_normal(5 * RATE)
    assert not edgepitch.track(samples, RATE).voiced.any()


@pytest.mark.parametrize(("hz", "rate", "octaves"), [(220, 5, 0.08), (130, 2, 0.25), (440, 0.5, 1)])
def test_a_moving_contour_is_followed_within_2_ms(hz, rate, octaves):
    def contour(time):
        return hz * 2 ** (octaves * np.sin(2 * np.pi * rate * time))

    track = edgepitch.track(harmonic_tone(contour(np.arange(3 * RATE) / RATE), RATE, SERIES), RATE)
    lags = np.arange(-50, 51) / 10_000
    errors = [np.abs(cents_between(track.frequency, contour(track.time + lag)))[SETTLED].mean() for lag in lags]
    assert abs(lags[np.argmin(errors)]) < 0.002


def test_the_memory_does_not_drift_over_minutes():
    track = steady(220.0, SERIES[:3], seconds=120)
    assert track.voiced[SETTLED].all()
    assert np.abs(cents_between(track.frequency[SETTLED], 220)).max() < 10


def test_the_files_are_small_and_the_delay_short():
    assert sum(path.stat().st_size for path in bundled_model().parent.glob("*.onnx")) < 7_000_000
    assert edgepitch.Tracker().stream(RATE).latency <= 0.045


def test_the_files_were_exported_from_the_committed_checkpoint():
    pytest.importorskip("torch")
    samples = varied_audio(3, RATE, seed=6).samples
    source = edgepitch.Tracker(Path(__file__).parents[2] / "export" / "combnet.pt")
    np.testing.assert_allclose(
        source.track(samples, RATE).confidence, edgepitch.track(samples, RATE).confidence, atol=1e-3
    )
    for model in ("combnet", "combnet.fp16", "combnet.int8"):
        description = edgepitch.Tracker(model).description
        assert (description.weights, description.decoding) == (source.description.weights, source.description.decoding)
