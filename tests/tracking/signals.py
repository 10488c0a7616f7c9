"""Audio of known pitch, and comparisons of tracks."""

import functools

import numpy as np

from edgepitch import PitchTrack
from edgepitch.synthesis import harmonic_tone
from edgepitch.units import cents_between

HARMONICS = 0.25 / np.arange(1, 13)


def tone(hz, seconds, rate=16000):
    return harmonic_tone(np.full(round(seconds * rate), float(hz)), rate, HARMONICS)


def sung_hz(time):
    """A rising line with vibrato."""
    return 180 * 2 ** (0.3 * time + 0.03 * np.sin(2 * np.pi * 5 * time))


@functools.lru_cache(maxsize=None)
def sung(rate=16000, seconds=1.5):
    """``sung_hz`` with a pause of a fifth of a second at each end."""
    time = np.arange(round(seconds * rate)) / rate
    envelope = (np.minimum(time - 0.2, seconds - 0.2 - time) / 0.02).clip(0, 1)
    samples = (harmonic_tone(sung_hz(time), rate, HARMONICS) * envelope).astype(np.float32)
    samples.flags.writeable = False
    return samples


def track_of(hz, hop=0.01):
    """A made-up track, unvoiced where ``hz`` is 0."""
    hz = np.asarray(hz, float)
    voiced = hz > 0
    confidence = np.where(voiced, 0.9, 0.1).astype(np.float32)
    return PitchTrack(np.arange(len(hz)) * hop, np.where(voiced, hz, 77.0), confidence, voiced)


def joined(parts):
    return PitchTrack(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))


def agreement(track, clean, cents=20):
    """The share of the clean track's voiced frames that are voiced at the same pitch."""
    assert clean.voiced.sum() > 50
    track = track.at(clean.time)
    return (track.voiced & (np.abs(cents_between(track.frequency, clean.frequency)) < cents))[clean.voiced].mean()


def assert_same(track, expected, cents=0.1):
    np.testing.assert_array_equal(track.time, expected.time)
    np.testing.assert_array_equal(track.voiced, expected.voiced)
    np.testing.assert_allclose(cents_between(track.frequency, expected.frequency), 0, atol=cents)
    np.testing.assert_allclose(track.confidence, expected.confidence, atol=cents / 100)
