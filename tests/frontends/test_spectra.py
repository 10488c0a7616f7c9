import numpy as np
import pytest

from edgepitch.frontends.spectra import FIRST_BIN, Spectra

WINDOWS = [[0, 64, 20], [8, 32, 10], [32, 32, 10]]
FRAMES = np.random.default_rng(0).normal(size=(30, 64)).astype(np.float32) * np.float32(0.8) ** np.arange(30)[:, None]


def features(*parts):
    front_end = Spectra(WINDOWS, release_db=[1, 0.1])
    return np.concatenate([front_end(part.astype(np.float32)) for part in parts])


def test_it_computes_what_stored_models_were_trained_on():
    windows = [(FRAMES[:, at : at + n] * np.hanning(n + 1)[:-1] / n, bins) for at, n, bins in WINDOWS]
    magnitudes = np.hstack([np.abs(np.fft.rfft(part))[:, FIRST_BIN : FIRST_BIN + bins] for part, bins in windows])
    level = 10 * np.log10(np.square(magnitudes).sum(axis=1))
    recent, lasting = (
        np.array([max(level[: now + 1] - release * np.arange(now, -1, -1)) for now in range(30)])
        for release in (1, 0.1)
    )
    levels = np.maximum(np.c_[level - lasting, recent - lasting], -60) / 40
    expected = np.c_[np.sqrt(magnitudes / 10 ** (recent[:, None] / 20)), levels]
    np.testing.assert_allclose(features(FRAMES), expected, atol=1e-4)


@pytest.mark.parametrize("parts", [[FRAMES * 1e-4], [FRAMES * 1e4], np.split(FRAMES, [1, 2, 17])])
def test_gain_and_chunking_change_nothing(parts):
    np.testing.assert_allclose(features(*parts), features(FRAMES), atol=1e-5)


def test_an_offset_alone_is_as_good_as_silence():
    assert features(np.full((5, 64), 0.3))[:, :-2].max() < 0.02
