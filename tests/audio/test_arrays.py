import numpy as np
import pytest

from edgepitch import EdgepitchError
from edgepitch.audio import read_audio
from tests.tracking.signals import sung, tone

VOICE = sung()


@pytest.mark.parametrize("dtype", ["i1", "u1", "<i2", ">i2", "u2", "i4", "u4"])
def test_integers_are_pcm_at_their_full_scale(dtype):
    kind = np.iinfo(np.dtype(dtype).newbyteorder("="))
    scale = 2.0 ** (kind.bits - 1)
    pcm = np.rint(VOICE.astype(float) * scale + (scale if kind.min == 0 else 0)).astype(dtype)
    np.testing.assert_allclose(read_audio(pcm, 16000)[0], VOICE, atol=1 / scale + 1e-7)


@pytest.mark.parametrize(
    "audio",
    [VOICE * 32768, VOICE.astype(float) * 1e30, (VOICE * 32767).astype(int).tolist()],
    ids=["16 bits", "huge", "list"],
)
def test_numbers_far_outside_the_range_are_brought_into_it(audio):
    samples, _ = read_audio(audio, 16000)
    assert 0.5 < np.abs(samples).max() <= 1
    np.testing.assert_allclose(samples / samples.max(), VOICE / VOICE.max(), atol=1e-3)


@pytest.mark.parametrize("gain", [1e-3, 1, 3])
def test_other_levels_are_left_alone(gain):
    np.testing.assert_array_equal(read_audio(VOICE * np.float32(gain), 16000)[0], VOICE * np.float32(gain))


@pytest.mark.parametrize(
    "audio",
    [VOICE[:, None], VOICE[None], np.stack([VOICE] * 2), np.stack([VOICE] * 4, 1), np.stack([VOICE, -VOICE], 1)],
    ids=["column", "row", "channels first", "channels last", "opposite phase"],
)
def test_every_layout_gives_the_voice(audio):
    np.testing.assert_allclose(read_audio(audio, 16000)[0], VOICE, atol=1e-7)


def test_opposite_phase_is_found_under_offsets_and_noise():
    noise = np.random.default_rng(0).normal(0, 0.03, (2, len(VOICE)))
    mono, _ = read_audio(np.stack([VOICE, -VOICE]) + noise + 0.4, 16000)
    assert np.corrcoef(mono, VOICE)[0, 1] > 0.98


def test_unrelated_and_silent_channels_are_averaged_and_one_can_be_chosen():
    channels = np.stack([tone(200, 1), np.zeros(16000), tone(317, 1)])
    np.testing.assert_allclose(read_audio(channels, 16000)[0], channels.mean(0), atol=1e-6)
    np.testing.assert_array_equal(read_audio(channels, 16000, channel=2)[0], channels[2])
    with pytest.raises(EdgepitchError, match=r"no channel 3.*0 to 2"):
        read_audio(channels, 16000, channel=3)


def test_tensors():
    torch = pytest.importorskip("torch")
    tensor = torch.tensor(VOICE)
    for audio in (tensor, tensor[None].requires_grad_(), tensor.bfloat16(), (tensor * 32768).short()):
        np.testing.assert_allclose(read_audio(audio, 16000)[0], VOICE, atol=3e-3)
    with pytest.raises(EdgepitchError, match=r"tensor\.cpu\(\)"):
        read_audio(tensor.to("meta"), 16000)


@pytest.mark.parametrize(
    ("audio", "rate", "cause"),
    [
        (VOICE, None, "sample rate is missing"),
        *((VOICE, rate, "sample rate is") for rate in (0, -1, 44.1, 16000.5, 10**7, "16000", float("nan"))),
        ([0.0, float("nan")], 16000, "NaN"),
        (np.full((100, 2), np.inf), 16000, "infinite"),
        (np.zeros((2, 2)), 16000, "ambiguous"),
        (np.zeros((400, 400)), 16000, "ambiguous"),
        (np.zeros((4000, 300)), 16000, "300 channels"),
        (np.zeros((1, 2, 100)), 16000, r"shape \(1, 2, 100\)"),
        (np.zeros(9, complex), 16000, "complex"),
        (None, 16000, "NoneType"),
    ],
)
def test_a_bad_array_gets_an_error_that_names_the_cause(audio, rate, cause):
    with pytest.raises(EdgepitchError, match=cause):
        read_audio(audio, rate)


@pytest.mark.parametrize("kind", [bytes, bytearray])
def test_raw_bytes_are_not_taken_for_8_bit_samples(kind):
    with pytest.raises(EdgepitchError, match="frombuffer"):
        read_audio(kind(3200), 16000)


def test_a_view_of_bytes_is_refused_as_bytes_are_and_a_view_of_samples_is_read():
    samples = np.arange(100, dtype=np.int16)
    with pytest.raises(EdgepitchError, match="frombuffer"):
        read_audio(memoryview(samples.tobytes()), 16000)
    np.testing.assert_array_equal(read_audio(memoryview(samples), 16000)[0], samples / 32768)
