import numpy as np
import pytest

from edgepitch import Tracker
from edgepitch.inference.decoding import Estimates
from edgepitch.inference.refinement import Refiner
from edgepitch.synthesis import harmonic_tone
from edgepitch.units import cents_between
from tests.tracking.signals import HARMONICS, assert_same, joined, sung, tone

TIME = np.arange(12_800) / 16000
INNER = slice(20, 70)
TIMBRES = {"sine": [0.3], "bright": HARMONICS, "no fundamental": [0, 0.2, 0.16, 0.12, 0.1, 0.08]}


@pytest.fixture(scope="module")
def tracker():
    return Tracker(threads=1)


def played(hz, timbre="bright"):
    return harmonic_tone(np.broadcast_to(hz, TIME.shape), 16000, np.array(TIMBRES[timbre])).astype(np.float32)


@pytest.mark.parametrize("timbre", TIMBRES)
def test_a_steady_tone_is_found_from_a_rough_guess(tracker, timbre):
    rng = np.random.default_rng(0)
    for hz in np.geomspace(27.5, 3500, 15):
        refiner = Refiner(tracker.description, 0.5)
        refiner.hear(played(hz, timbre) + np.float32(0.05))
        rough = Estimates(hz * 2 ** (rng.uniform(-25, 25, 80) / 1200), np.ones(80, np.float32))
        assert np.abs(cents_between(refiner(rough).frequency, hz))[INNER].max() < 0.1, hz


@pytest.mark.parametrize("timbre", TIMBRES)
def test_the_bundled_model_refined_is_a_tuner(tracker, timbre):
    for hz in np.geomspace(41, 1000 if timbre == "no fundamental" else 1900, 7):
        track = tracker.track(played(hz, timbre), 16000, refine=True)
        errors = np.abs(cents_between(track.frequency, hz))[INNER]
        assert np.median(errors) < 0.2 and errors.max() < 1, hz


@pytest.mark.parametrize(
    ("cents", "snr"),
    [(0 * TIME, 20), (0 * TIME, 0), (30 * np.sin(38 * TIME), 10), (100 * np.sin(38 * TIME), 99), (1200 * TIME, 99)],
    ids=["hiss", "loud noise", "noisy vibrato", "wide vibrato", "glide"],
)
def test_a_moving_or_noisy_pitch_is_no_worse(tracker, cents, snr):
    for centre in (55, 130, 330, 900):
        hz = centre * 2 ** (cents / 1200)
        samples = played(hz)
        samples += np.random.default_rng(0).normal(0, samples.std() * 10 ** (-snr / 20), len(TIME))
        plain, refined = (
            np.abs(cents_between(tracker.track(samples, 16000, refine=refine).frequency[:-1], hz[::160]))[INNER].mean()
            for refine in (False, True)
        )
        assert refined < plain + 0.02, centre


@pytest.mark.parametrize("options", [{}, {"hop": 0.004, "fmax": 200}])
def test_a_stream_gives_the_files_result_with_no_more_delay(tracker, options):
    samples = np.concatenate((sung(44100), tone(41.2, 0.5, 44100), tone(200.5, 0.3, 44100))).astype(np.float32)
    stream = tracker.stream(44100, refine=True, **options)
    parts = [stream.push(samples[start : start + 333]) for start in range(0, len(samples), 333)]
    track = tracker.track(samples, 44100, refine=True, **options)
    assert_same(joined([*parts, stream.flush()]), track)
    assert stream.latency == tracker.stream(44100, **options).latency
    assert track.frequency.max() <= options.get("fmax", np.inf)


def test_only_voiced_pitch_changes(tracker):
    samples = np.pad(tone(333, 0.5), 4000)
    plain, refined = (tracker.track(samples, 16000, refine=refine, viterbi=True) for refine in (False, True))
    np.testing.assert_array_equal(refined.confidence, plain.confidence)
    np.testing.assert_array_equal(refined.frequency[~plain.voiced], plain.frequency[~plain.voiced])
    assert refined.frequency[50] == pytest.approx(333, abs=0.01)


@pytest.mark.parametrize("length", [0, 1, 500])
def test_silence_that_is_called_voiced_stays_finite(tracker, length):
    assert np.isfinite(tracker.track(np.zeros(length), 16000, refine=True, threshold=0).frequency).all()
