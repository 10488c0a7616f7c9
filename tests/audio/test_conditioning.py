import numpy as np
import pytest

from edgepitch.audio import resample
from edgepitch.audio.conditioning import Conditioner
from edgepitch.audio.resampling import Resampler
from tests.tracking.signals import sung, tone


@pytest.mark.parametrize("to_rate", [8000, 16000])
@pytest.mark.parametrize("from_rate", [1000, 11025, 22050, 32000, 44100, 44101, 48000, 192000, 768000])
def test_chunks_give_soxrs_result_with_no_more_than_the_stated_delay(from_rate, to_rate):
    rng = np.random.default_rng(0)
    noise = rng.uniform(-1, 1, from_rate).astype(np.float32)
    resampler, parts, given = Resampler(from_rate, to_rate), [], 0
    for chunk in np.split(noise, np.sort(rng.integers(0, from_rate, 25))):
        parts.append(resampler.push(chunk))
        given += len(chunk)
        assert sum(map(len, parts)) == max(0, (given - resampler.delay) * to_rate // from_rate)
    result = np.concatenate(parts)
    after_a_silent_second = resample(np.pad(noise, (from_rate, 0)), from_rate, to_rate)[to_rate:]
    np.testing.assert_allclose(result, after_a_silent_second[: len(result)], atol=5e-5)


@pytest.mark.parametrize("rate", [32000, 44100])
def test_digital_silence_stays_silent_up_to_the_filters_reach(rate):
    assert not Resampler(rate, 16000).push(sung(rate))[: 3200 - 145].any()


def conditioned(samples, rate, total):
    conditioner = Conditioner(rate, 16000, 0.044)
    return np.concatenate((conditioner.push(samples), conditioner.finish(total)))


@pytest.mark.parametrize("rate", [16000, 44100])
def test_an_offset_is_removed_and_leaves_no_step_at_either_end(rate):
    clean = conditioned(sung(rate), rate, 26000)
    assert len(clean) == 26000
    np.testing.assert_allclose(conditioned(sung(rate) + np.float32(0.4), rate, 26000), clean, atol=1e-6)


def test_an_offset_that_comes_later_is_continued_past_the_end():
    samples = np.linspace(0, 0.5, 16000, dtype=np.float32).clip(0, 0.25)
    assert np.ptp(conditioned(samples, 16000, 17000)[15000:]) < 1e-6


def test_audio_with_no_offset_is_untouched():
    np.testing.assert_array_equal(conditioned(tone(110, 1), 16000, 16500), np.pad(tone(110, 1), (0, 500)))
