import numpy as np
import pytest

from edgepitch.baselines import BASELINES
from edgepitch.synthesis import LabelledAudio, harmonic_tone, varied_audio
from edgepitch.synthesis.phrases import tone_like
from edgepitch.synthesis.tones import coloured_noise
from edgepitch.units import cents_between


def test_a_tone_has_the_harmonics_asked_for_and_none_that_would_alias():
    tone = harmonic_tone(np.full(8000, 1500.0), 8000, [0.5, 0.25, 0.2])
    spectrum = np.abs(np.fft.rfft(tone)) / 4000
    assert np.flatnonzero(spectrum > 1e-3).tolist() == [1500, 3000]
    np.testing.assert_allclose(spectrum[[1500, 3000]], [0.5, 0.25], rtol=1e-3)


def test_an_independent_tracker_agrees_with_the_labels():
    pytest.importorskip("parselmouth")
    audio = varied_audio(9, 16000, seed=0)
    heard = BASELINES["praat"](audio.samples, 16000)
    truth = audio.hz_at(heard.time)
    error = np.abs(cents_between(heard.frequency, truth))[truth > 0]
    assert (error < 50).mean() > 0.93
    assert np.median(error) < 3


@pytest.mark.parametrize(("seconds", "rate"), [(0.3, 22050), (2, 8000), (1.25, 44100)])
def test_a_seed_fixes_audio_of_the_length_asked_for(seconds, rate):
    first, again, other = (varied_audio(seconds, rate, seed).samples for seed in (1, 1, 2))
    assert len(first) == round(seconds * rate)
    assert np.abs(first).max() < 1
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_labels_are_interpolated_along_a_run_but_not_across_its_edges():
    audio = LabelledAudio(np.zeros(1), 1, np.arange(6.0), np.array([100, 110, 0, 200, 400, np.nan]))
    read = audio.hz_at(np.array([0.5, 1.4, 1.6, 3.4, 3.6, 4.4, 4.6]))
    np.testing.assert_allclose(read, [np.sqrt(100 * 110), 110, 0, 200, 400, 400, np.nan])


def test_pink_noise_has_equal_power_in_each_octave():
    power = np.abs(np.fft.rfft(coloured_noise(np.random.default_rng(0), 1 << 16, 1))) ** 2
    assert power[1000:2000].sum() == pytest.approx(power[8000:16000].sum(), rel=0.15)


def test_some_tones_in_the_range_of_speech_have_only_a_telephone_s_harmonics():
    def share_below_250_hz(seed):
        power = np.abs(np.fft.rfft(tone_like(np.random.default_rng(seed), 1, 16000, centre=43).samples)) ** 2
        return power[:250].sum() / power.sum()

    assert 5 < sum(share_below_250_hz(seed) < 0.05 for seed in range(40)) < 25
