import numpy as np
import pytest

from edgepitch.description import Framing
from edgepitch.frontends.narrow_spectra import NarrowSpectra
from edgepitch.frontends.spectra import FIRST_BIN, Spectra
from edgepitch.inference.framing import frames_of

RATE = 16000
FRAMING = Framing(RATE, hop=64, window=256, centre=0)
OPTIONS = {"windows": [[0, 128, 53], [40, 64, 20]], "release_db": [1, 0.1]}
NOISE = np.random.default_rng(0).normal(size=2048).astype(np.float32)


def features(samples, cuts=()):
    front_end = NarrowSpectra(FRAMING.stride, **OPTIONS)
    return np.concatenate([front_end(part) for part in np.split(frames_of(samples.astype(np.float32), FRAMING), cuts)])


def test_it_computes_what_stored_models_were_trained_on():
    taps = np.sinc(np.arange(-16, 17) / 2) * np.kaiser(33, 4)
    halved = np.convolve(NOISE, taps / taps.sum())[: len(NOISE) : 2].astype(np.float32)
    expected = Spectra(**OPTIONS)(frames_of(halved, Framing(RATE // 2, hop=32, window=128, centre=0)))
    np.testing.assert_allclose(features(NOISE), expected, atol=1e-4)


def test_chunking_changes_nothing():
    np.testing.assert_allclose(features(NOISE, [1, 2, 17]), features(NOISE), atol=1e-5)


@pytest.mark.parametrize(("hz", "least_db", "most_db"), [(3000, -0.2, 0.2), (4750, -200, -40), (7000, -200, -50)])
def test_the_kept_band_is_flat_and_little_folds_into_it(hz, least_db, most_db):
    def column(tone_hz):
        return round(min(tone_hz, RATE // 2 - tone_hz) / 62.5) - FIRST_BIN

    turns = 2 * np.pi * np.arange(2048) / RATE
    row = features(np.sin(500 * turns) + np.sin(hz * turns))[-1]
    assert least_db < 40 * np.log10(row[column(hz)] / row[column(500)]) < most_db
