import numpy as np
import pytest

from edgepitch.description import Framing
from edgepitch.frontends.narrow_spectra import NarrowSpectra
from edgepitch.frontends.spectra import LEVELS
from edgepitch.frontends.two_rate_spectra import TwoRateSpectra
from edgepitch.inference.framing import frames_of

FRAMING = Framing(16000, hop=64, window=256, centre=0)
OPTIONS = {"stride": 64, "windows": [[0, 128, 53]], "release_db": [1, 0.1]}
START, LENGTH, BINS, FIRST = TREBLE = (32, 128, 38, 24)
FRAMES = frames_of(np.random.default_rng(0).normal(size=2048).astype(np.float32), FRAMING)


def test_it_computes_what_stored_models_were_trained_on():
    features = TwoRateSpectra(**OPTIONS, treble=TREBLE)(FRAMES)[:, :-LEVELS] ** 2
    narrow = NarrowSpectra(**OPTIONS)(FRAMES)[:, :-LEVELS] ** 2
    hann = np.hanning(LENGTH + 1)[:-1]
    treble = np.abs(np.fft.rfft(FRAMES[:, START : START + LENGTH] * hann))[:, FIRST : FIRST + BINS]
    for part, expected in ((features[:, :-BINS], narrow), (features[:, -BINS:], treble)):
        np.testing.assert_allclose(
            part / part.max(1, keepdims=True), expected / expected.max(1, keepdims=True), atol=1e-5
        )


def test_both_rates_share_one_scale():
    turns = 2 * np.pi * np.arange(2048) / 16000
    frames = frames_of((np.sin(500 * turns) + 0.25 * np.sin(6000 * turns)).astype(np.float32), FRAMING)
    row = TwoRateSpectra(**OPTIONS, treble=TREBLE)(frames)[-1, :-LEVELS] ** 2
    assert row[-BINS:].max() / row[:-BINS].max() == pytest.approx(0.25, rel=0.01)
    assert np.square(row).sum() == pytest.approx(1, rel=0.01)


def test_chunking_changes_nothing():
    front_end = TwoRateSpectra(**OPTIONS, treble=TREBLE)
    chunked = np.concatenate([front_end(part) for part in np.split(FRAMES, [1, 2, 17])])
    np.testing.assert_allclose(chunked, TwoRateSpectra(**OPTIONS, treble=TREBLE)(FRAMES), atol=1e-5)
