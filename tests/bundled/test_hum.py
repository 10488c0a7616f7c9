"""The rule for hum, which exists in Python, in the standalone graph and in C."""

import numpy as np
import pytest

import edgepitch
from edgepitch.model_files.names import bundled_model, sibling
from edgepitch.synthesis import harmonic_tone
from edgepitch.units import MAINS_HZ, midi_to_hz
from tests.tracking.signals import joined

RATE = 16000
BUZZ = np.array([1, 0.5, 0.4, 0.2, 0.2]) / 2


def tone(hz, seconds, peak):
    return harmonic_tone(np.full(int(seconds * RATE), float(hz)), RATE, peak * BUZZ)


def in_a_room(samples, mains):
    hiss = np.random.default_rng(0).normal(0, 1e-4, len(samples)).astype(np.float32)
    return samples + tone(mains, len(samples) / RATE, 0.002) + hiss


@pytest.mark.parametrize("mains", MAINS_HZ)
def test_faint_hum_is_unvoiced_unless_it_is_kept_and_a_test_tone_is_voiced(mains):
    hum = in_a_room(np.zeros(3 * RATE, np.float32), mains)
    assert not edgepitch.track(hum, RATE).voiced[70:-3].any()
    drone = tone(mains, 3, 0.002)  # with no hiss, so that the network alone would take it for a note
    assert not edgepitch.track(drone, RATE).voiced[70:-3].any()
    assert edgepitch.track(drone, RATE, keep_hum=True).voiced[70:-5].all()
    assert edgepitch.track(tone(mains, 3, 0.05), RATE).voiced[15:-5].all()


@pytest.mark.parametrize("key", [31, 35, 43, 47])
def test_a_faint_note_near_the_mains_is_voiced(key):
    assert edgepitch.track(tone(midi_to_hz(key), 2, 0.002), RATE).voiced[15:-5].all()


@pytest.mark.parametrize("keep_hum", [False, True])
def test_every_path_agrees(keep_hum):
    plucked = tone(82.4, 4, 0.3) * np.exp(-4 * np.arange(4 * RATE, dtype=np.float32) / RATE)
    audio = in_a_room(np.concatenate([np.zeros(RATE, np.float32), plucked]), 60)
    in_python = edgepitch.Tracker(backend="cpu").track(audio, RATE, keep_hum=keep_hum)
    assert (in_python.confidence == 0).any() != keep_hum and in_python.voiced[110:150].all()
    for tracker in (edgepitch.Tracker(), edgepitch.Tracker(sibling(bundled_model(), "standalone.fp32"), "cpu")):
        stream, group = tracker.stream(RATE, keep_hum=keep_hum), tracker.streams(2, RATE, keep_hum=keep_hum)
        chunks = np.array_split(audio, 173)
        for track in (
            tracker.track(audio, RATE, keep_hum=keep_hum),
            joined([*map(stream.push, chunks), stream.flush()]),
            joined([*(group.push([99 * chunk.clip(-0.01, 0.01), chunk])[1] for chunk in chunks), group.flush()[1]]),
        ):
            np.testing.assert_allclose(track.confidence, in_python.confidence, atol=1e-3)
