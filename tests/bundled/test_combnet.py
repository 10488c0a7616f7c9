"""What the model card promises of the bundled weights."""

from pathlib import Path

import numpy as np
import pytest

import edgepitch
from edgepitch.model_files.names import bundled_model
from edgepitch.synthesis import harmonic_tone, varied_audio
from edgepitch.synthesis.hum import MAINS_HZ, hum_like
from edgepitch.synthesis.phrases import song_like
from edgepitch.units import cents_between, midi_to_hz
from tests.tracking.signals import assert_same, joined

RATE = 16000
SERIES = 0.3 / np.arange(1, 13)
SETTLED = slice(15, -10)


def steady(hz, amplitudes, seconds=0.8):
    return edgepitch.track(harmonic_tone(np.full(int(seconds * RATE), hz), RATE, amplitudes), RATE)


@pytest.mark.parametrize("amplitudes", [SERIES, SERIES[:5], [0.5]])
def test_every_key_of_a_piano_is_voiced_and_in_tune(amplitudes):
    for hz in midi_to_hz(np.arange(21, 109)):
        track = steady(hz, amplitudes)
        assert track.voiced[SETTLED].all(), hz
        assert np.median(np.abs(cents_between(track.frequency[SETTLED], hz))) < (10 if hz > 32 else 15), hz


@pytest.mark.parametrize("hz", [20.0, 22.5, *np.geomspace(4800, 7500, 12), 9000.0, 12000.0])
def test_a_sine_beyond_the_range_is_unvoiced(hz):
    samples = np.pad(0.3 * np.sin(2 * np.pi * hz * np.arange(44100) / 44100), 9000)
    assert edgepitch.track(samples, 44100).voiced.mean() < 0.03


@pytest.mark.parametrize("hz", MAINS_HZ)
def test_most_hums_are_unvoiced_after_a_voice_and_a_loud_one_is_soon_a_note_by_itself(hz):
    voice, voiced = song_like(np.random.default_rng(1), 2, RATE).samples, []
    for seed in range(10):
        hum = hum_like(np.random.default_rng([hz, seed]), 6, RATE, hz).samples
        mixed = np.pad(voice, (0, 4 * RATE)) + hum * (voice.std() / hum.std() * 10 ** (-35 / 20))
        voiced.append(edgepitch.track(mixed, RATE).voiced[210:].mean())
        alone = edgepitch.track(hum, RATE)
        assert (alone.voiced & (np.abs(cents_between(alone.frequency, hz)) < 20))[50:].mean() > 0.95
    assert np.median(voiced) < 0.05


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


def test_the_files_are_small():
    assert sum(path.stat().st_size for path in bundled_model().parent.glob("*.onnx")) < 7_000_000


@pytest.mark.parametrize("backend", ["auto", "cpu"])
def test_a_stream_runs_on_the_standalone_graph_with_a_delay_of_40_ms(monkeypatch, backend):
    tracker, samples = edgepitch.Tracker(None, backend, 1), varied_audio(2, RATE, seed=7).samples
    stream, expected = tracker.stream(RATE), tracker.track(samples, RATE)
    monkeypatch.setattr("edgepitch.inference.plain.PlainPipeline.push", None)
    parts = [stream.push(chunk) for chunk in np.split(samples, [*range(160, 16000, 160), 16001, 20000])]
    assert stream.latency == tracker.streams(2, RATE).latency == 0.04
    assert_same(joined([*parts, stream.flush()]), expected)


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
