import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from edgepitch.frontends.log_spectrum import LogSpectrum
from edgepitch.frontends.lp_residual import LpResidual, residual
from edgepitch.frontends.peak_scaled import PeakScaled, by_peak
from edgepitch.frontends.running_scale import RunningScale
from edgepitch.synthesis import varied_audio

ORDER = 14


def sine(hz, samples):
    return np.sin(2 * np.pi * hz / 16000 * np.arange(samples), dtype=np.float32)[None]


@pytest.fixture(scope="module")
def frames():
    """The ten loudest 40 ms frames of some varied audio."""
    every = varied_audio(4, 16000, seed=0).samples[:64000].reshape(-1, 640)
    return by_peak(every[every.std(axis=1).argsort()[-10:]].astype(float))


def regression(frame):
    lagged = sliding_window_view(frame, ORDER + 1)
    return lagged[:, :-1], lagged[:, -1]


def test_the_l1_residual_is_as_small_as_an_exact_linear_programs(frames):
    linprog = pytest.importorskip("scipy.optimize").linprog
    for frame, error in zip(frames, residual(frames, ORDER, norm=1)):
        past, present = regression(frame)
        # The dual of least absolute deviations, which has the same optimum.
        least = -linprog(-present, A_eq=past.T, b_eq=np.zeros(ORDER), bounds=(-1, 1)).fun
        assert least * (1 - 1e-6) <= np.abs(error).sum() <= least * 1.002


def test_the_l2_residual_is_that_of_least_squares(frames):
    for frame, error in zip(frames, residual(frames, ORDER, norm=2)):
        past, present = regression(frame)
        np.testing.assert_allclose(error, present - past @ np.linalg.lstsq(past, present, rcond=None)[0], atol=1e-6)


def test_the_l1_residual_recovers_the_pulses_that_drove_a_resonance():
    pulses = (np.arange(640) % 100 == 30).astype(float)
    ringing = 0.97 ** np.arange(640) * np.sin(0.3 * np.arange(1, 641))
    frame = np.convolve(pulses, ringing)[None, :640].astype(np.float32)
    np.testing.assert_allclose(LpResidual(ORDER, norm=1)(frame)[0], pulses[ORDER:], atol=1e-3)


@pytest.mark.parametrize("norm", [1, 2])
def test_residuals_depend_on_neither_level_nor_neighbours(frames, norm):
    front_end, samples = LpResidual(ORDER, norm), frames.astype(np.float32)
    np.testing.assert_allclose(front_end(samples[-1:] / 1024), front_end(samples)[-1:], atol=1e-5)


@pytest.mark.parametrize("front_end", [LpResidual(ORDER, 1), LpResidual(ORDER, 2), PeakScaled(), PeakScaled(1024)])
def test_degenerate_frames_stay_within_one_and_silence_stays_zero(front_end):
    rows = [np.zeros(640), np.ones(640), (-1.0) ** np.arange(640), sine(1000, 640)[0], np.eye(640)[-1]]
    features = front_end(np.array(rows, np.float32))
    assert features.dtype == np.float32
    assert np.abs(features).max() == 1
    assert not features[0].any()


def test_the_magnitude_spectrum_peaks_at_a_tone():
    spectrum = PeakScaled(dft=1024)(sine(1000, 640))
    assert spectrum.shape == (1, 512)
    assert spectrum[0, 64] == 1


def test_the_log_spectrums_floor_follows_the_loudest_frame_so_far():
    front_end, silence = LogSpectrum(), np.zeros((1, 1024), np.float32)
    assert (front_end(silence) == -100).all()
    tone = front_end(sine(3520, 1024))
    assert tone.argmax() == 7 * 48
    np.testing.assert_allclose(front_end(silence), tone.max() - 80, atol=1e-4)


def test_the_running_scale_is_the_deviation_of_everything_so_far():
    samples = np.random.default_rng(0).normal(0.1, np.linspace(0.01, 0.3, 10)[:, None], (10, 128)).astype(np.float32)
    front_end = RunningScale()
    for start in (0, 5):
        span = samples[start : start + 5]
        np.testing.assert_allclose(front_end(span), span / (samples[: start + 5].std(ddof=1) + 1e-3), rtol=1e-5)
