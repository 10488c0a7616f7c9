"""What the model card promises of export/combnet-full.pt."""

from pathlib import Path

import numpy as np
import pytest

import edgepitch
from edgepitch.synthesis import harmonic_tone, varied_audio
from edgepitch.synthesis.hum import MAINS_HZ, hum_like
from edgepitch.synthesis.phrases import song_like
from edgepitch.units import cents_between, midi_to_hz
from tests.bundled.test_combnet import RATE, SERIES, SETTLED
from tests.tracking.signals import assert_same, joined


@pytest.fixture(scope="module")
def tracker(tmp_path_factory):
    pytest.importorskip("torch")
    checkpoint = Path(__file__).parents[2] / "export" / "combnet-full.pt"
    report = edgepitch.export(checkpoint, tmp_path_factory.mktemp("full"), precision="fp32", standalone=True)
    return edgepitch.Tracker(report.paths["fp32"], threads=1)


@pytest.mark.parametrize("amplitudes", [SERIES, SERIES[:5], [0.5]])
def test_every_key_of_a_piano_is_voiced_and_in_tune(tracker, amplitudes):
    for hz in midi_to_hz(np.arange(21, 109)):
        track = tracker.track(harmonic_tone(np.full(int(0.8 * RATE), hz), RATE, amplitudes), RATE)
        assert track.voiced[SETTLED].all(), hz
        assert np.median(np.abs(cents_between(track.frequency[SETTLED], hz))) < (10 if hz > 36 else 25), hz


@pytest.mark.parametrize("hz", [20.0, 22.5, *np.geomspace(4800, 7500, 12), 9000.0, 12000.0])
def test_a_sine_beyond_the_range_is_unvoiced(tracker, hz):
    samples = np.pad(0.3 * np.sin(2 * np.pi * hz * np.arange(44100) / 44100), 9000)
    assert tracker.track(samples, 44100).voiced.mean() < 0.03


@pytest.mark.parametrize("hz", MAINS_HZ)
def test_most_hums_are_unvoiced_after_a_voice_and_each_is_a_note_by_itself(tracker, hz):
    voice, voiced = song_like(np.random.default_rng(1), 2, RATE).samples, []
    for seed in range(10):
        hum = hum_like(np.random.default_rng([hz, seed]), 6, RATE, hz).samples
        mixed = np.pad(voice, (0, 4 * RATE)) + hum * (voice.std() / hum.std() * 10 ** (-35 / 20))
        voiced.append(tracker.track(mixed, RATE).voiced[210:].mean())
        alone = tracker.track(hum, RATE)
        assert (alone.voiced & (np.abs(cents_between(alone.frequency, hz)) < 20)).mean() > 0.95
    assert np.median(voiced) < 0.05


def test_a_stream_runs_on_the_standalone_graph_with_no_added_delay(tracker, monkeypatch):
    samples, stream = varied_audio(2, RATE, seed=7).samples, tracker.stream(RATE)
    expected = tracker.track(samples, RATE)
    monkeypatch.setattr("edgepitch.inference.pipeline.Pipeline.push", None)
    parts = [stream.push(chunk) for chunk in np.split(samples, [*range(160, 16000, 160), 16001, 20000])]
    assert stream.latency == tracker.streams(2, RATE).latency == 0.04
    assert_same(joined([*parts, stream.flush()]), expected)
