"""Files that hold more than one plain recording: chains, joins, tags, padding and captures of a stream."""

import io
import struct

import numpy as np
import pytest

from edgepitch import EdgepitchWarning
from edgepitch.audio import read_audio
from tests.audio.encoding import encoded, needs_ffmpeg, piped_through_ffmpeg
from tests.tracking.signals import sung, tone

pytestmark = pytest.mark.filterwarnings("error::edgepitch.EdgepitchWarning")

ID3_V1 = b"TAG" + bytes(125)
ID3_V2 = b"ID3\4\0\0\0\0\x40\0" + bytes(8192)
APE = b"APETAGEX\xd0\7\0\0\x28\0\0\0" + bytes(16) + b"any itemAPETAGEX" + bytes(24)
FORMATS = {
    "vorbis": ("OGG", "VORBIS"),
    "opus": ("OGG", "OPUS"),
    **{name: (name,) for name in ("MP3", "WAV", "AIFF", "FLAC")},
}
# A loud start makes any length that is guessed from an MP3's first frames too short.
UNEVEN = np.concatenate((np.random.default_rng(0).uniform(-0.9, 0.9, 8000), tone(220, 3)))


def samples_of(data):
    return read_audio(io.BytesIO(data))[0]


def strongest_hz(samples):
    return np.abs(np.fft.rfft(samples, 16000)).argmax()


def without_its_length(mp3):
    return mp3[mp3.index(mp3[:2], 4) :]


@pytest.mark.parametrize("between", [b"", ID3_V1 + ID3_V2], ids=["bare", "tags"])
@pytest.mark.parametrize("format", FORMATS)
def test_joined_files_are_read_one_after_another(format, between):
    files = [encoded(samples, *FORMATS[format]) for samples in (sung(), tone(220, 0.5), tone(330, 0.7))]
    np.testing.assert_allclose(samples_of(between.join(files)), np.concatenate([*map(samples_of, files)]), atol=1e-6)


@pytest.mark.parametrize("format", FORMATS)
def test_later_recordings_take_the_rate_and_channels_of_the_first(format):
    stereo = np.column_stack([tone(330, 1, 48000)] * 2)
    samples = samples_of(encoded(tone(220, 1), *FORMATS[format]) + encoded(stereo, *FORMATS[format], rate=48000))
    assert [*map(strongest_hz, np.split(samples, 2))] == [220, 330] and len(samples) == 32000


def test_a_chain_may_change_its_codec():
    assert len(samples_of(encoded(sung(), "OGG", "OPUS") + encoded(sung(), "OGG", "VORBIS"))) == 2 * len(sung())


@pytest.mark.parametrize("cut", [0, 1])
@pytest.mark.parametrize("format", ["vorbis", "opus", "MP3", "FLAC"])
def test_a_recording_that_is_cut_short_warns_and_costs_the_other_nothing(format, cut):
    files = [encoded(UNEVEN, *FORMATS[format])] * 2
    files[cut] = files[cut][: len(files[cut]) * 3 // 4]
    with pytest.warns(EdgepitchWarning, match="truncated") as warned:
        samples = samples_of(b"".join(files))
    assert len(warned) == 1 and 1.2 < len(samples) / len(UNEVEN) < 1.9


@pytest.mark.parametrize("after", [ID3_V1, ID3_V2, APE, b"iXML\0\x20\0\0" + bytes(8192), bytes(512)], ids=range(5))
@pytest.mark.parametrize("format", FORMATS)
def test_tags_and_padding_after_a_recording_are_neither_audio_nor_damage(format, after):
    data = encoded(sung(), *FORMATS[format])
    np.testing.assert_array_equal(samples_of(data + after), samples_of(data))


@pytest.mark.parametrize("before", [bytes(1), bytes(3 << 20), ID3_V2 + bytes(999), b"ICY 200 OK\r\n\r\n"], ids=range(4))
def test_what_lies_before_an_mp3_is_passed_over(before):
    data = encoded(sung(), "MP3")
    np.testing.assert_array_equal(samples_of(before + data), samples_of(data))


@pytest.mark.parametrize("rate", [8000, 22050, 44100])
def test_an_mp3_captured_from_any_byte_of_a_stream(rate):
    data = encoded(tone(220, 3, rate), "MP3", rate=rate)
    for start in np.random.default_rng(0).integers(len(data) // 4, len(data) // 3, 10):
        samples, found = read_audio(io.BytesIO(data[start:]))
        assert found == rate and 1.7 < len(samples) / rate < 2.8
        assert np.abs(np.fft.rfft(samples[-rate:])).argmax() == 220


@pytest.mark.parametrize("after", [b"", ID3_V1, APE, bytes(2000)], ids=range(4))
def test_an_mp3_that_states_no_length_is_read_to_its_end(after):
    assert 0 <= len(samples_of(without_its_length(encoded(UNEVEN, "MP3")) + after)) - len(UNEVEN) < 2000


def test_an_mp3_that_states_too_short_a_length_is_read_to_its_end():
    data = encoded(UNEVEN, "MP3")
    assert 0 <= len(samples_of(data + without_its_length(data))) - 2 * len(UNEVEN) < 4000


def test_an_mp3_inside_a_wav_is_whole():
    frames = without_its_length(encoded(UNEVEN, "MP3"))
    layout = struct.pack("<HHIIHHHHIHHH", 0x55, 1, 16000, 0, 576, 0, 12, 1, 2, 1152, 1, 1393)
    body = b"WAVEfmt " + struct.pack("<I", len(layout)) + layout + b"data" + struct.pack("<I", len(frames)) + frames
    data = b"RIFF" + struct.pack("<I", len(body)) + body
    np.testing.assert_array_equal(samples_of(data), samples_of(frames))
    with pytest.warns(EdgepitchWarning, match="truncated"):
        samples_of(data[:-2000])


@needs_ffmpeg
@pytest.mark.parametrize("arguments", ["-f mp2", "-c:a libmp3lame -f avi", "-c:a libmp3lame -f matroska", "-f adts"])
def test_mpeg_audio_in_other_wrappings(arguments):
    samples = samples_of(piped_through_ffmpeg(tone(220, 2), *arguments.split()))
    assert len(samples) == pytest.approx(32000, abs=2500) and strongest_hz(samples[8000:]) == 220
