import numpy as np

from edgepitch.synthesis import LabelledAudio, harmonic_tone
from edgepitch.training.corpus.cycles import extend_voicing
from edgepitch.units import cents_between

RATE = 16000


def test_a_run_grows_along_its_glide_and_stops_where_the_voice_does():
    def glide(time):
        return 120 * 2 ** (2 * time)

    seconds, time = np.arange(RATE // 2) / RATE, np.arange(50) / 100
    voice = harmonic_tone(glide(seconds), RATE, 0.2 / np.arange(1, 10)) * ((seconds > 0.1) & (seconds < 0.4))
    samples = voice + 0.003 * np.random.default_rng(0).standard_normal(len(voice))
    labelled = np.where((time > 0.125) & (time < 0.375), glide(time), 0)
    hz = extend_voicing(LabelledAudio(samples, RATE, time, labelled)).hz
    assert np.abs(cents_between(hz, glide(time))[11:40]).max() < 25
    assert not hz[:10].any() and not hz[41:].any()
