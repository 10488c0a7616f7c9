import io
import os
import struct
import threading

import numpy as np
import pytest
import soundfile

from edgepitch import EdgepitchError, EdgepitchWarning
from edgepitch.audio import audio_files, open_audio, read_audio
from tests.audio.encoding import encoded, needs_ffmpeg, piped_through_ffmpeg
from tests.mutations import refusals, with_bytes_changed
from tests.tracking.signals import sung, tone

pytestmark = pytest.mark.filterwarnings("error::edgepitch.EdgepitchWarning")
LONG = np.tile(sung(), 8)  # more than one block


@pytest.mark.parametrize("name", ["a.mp3", "a.raw", "a", "пісня 歌 (1).wav", "-a:b.flac"])
@pytest.mark.parametrize("format", ["WAV", "FLAC", "AIFF"])
def test_the_content_decides_and_not_the_name(tmp_path, name, format):
    (tmp_path / name).write_bytes(encoded(sung(), format))
    samples, rate = read_audio(tmp_path / name)
    assert (rate, samples.dtype) == (16000, np.float32)
    np.testing.assert_allclose(samples, sung(), atol=1e-4)


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
@pytest.mark.parametrize("size", [0, 0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF])
def test_a_wav_header_with_no_length(size, subtype):
    data = bytearray(encoded(sung(), subtype=subtype))
    struct.pack_into("<I", data, 4, min(size + 36, 0xFFFFFFFF))
    struct.pack_into("<I", data, data.index(b"data") + 4, size)
    np.testing.assert_allclose(read_audio(io.BytesIO(data))[0], sung(), atol=1e-4)


def test_the_tags_of_an_empty_wav_are_not_audio():
    assert not len(read_audio(io.BytesIO(encoded(np.empty(0)) + b"LIST\4\0\0\0INFO"))[0])


@needs_ffmpeg
@pytest.mark.parametrize("arguments", ["-f flac", "-f aiff", "-rf64 always -f wav", "-q:a 4 -f mp3", "-f matroska"])
def test_what_an_encoder_writes_to_a_pipe_is_read_to_its_end(arguments):
    # A loud start makes a length guessed from the first frames too short.
    samples = np.concatenate((np.random.default_rng(0).uniform(-0.9, 0.9, 4000), np.zeros(190_000)))
    data = piped_through_ffmpeg(samples, *arguments.split())
    assert 0 <= len(read_audio(io.BytesIO(data))[0]) - len(samples) < 2000


@needs_ffmpeg
def test_an_mp3_with_no_length_can_be_cut_short_or_left_half_read():
    data = piped_through_ffmpeg(np.tile(LONG, 3), "-b:a", "64k", "-f", "mp3")
    with pytest.warns(EdgepitchWarning, match="truncated"):
        assert len(read_audio(io.BytesIO(data[:120_001]))[0]) == pytest.approx(15 * 16000, abs=2000)
    threads = threading.active_count()
    with open_audio(io.BytesIO(data)) as recording:
        next(recording.blocks)
    assert threading.active_count() == threads


@pytest.mark.parametrize("format", ["WAV", "RF64", "W64", "AU", "AIFF", "FLAC", "OGG", "MP3"])
def test_a_truncated_file_gives_what_it_holds_with_a_warning(format):
    data = encoded(LONG, format)
    whole, _ = read_audio(io.BytesIO(data))
    assert len(whole) == len(LONG)
    with pytest.warns(EdgepitchWarning, match="truncated"):
        part, _ = read_audio(io.BytesIO(data[: len(data) * 6 // 10 + 1]))
    assert 0.3 < len(part) / len(whole) < 0.65
    np.testing.assert_allclose(part, whole[: len(part)], atol=1e-6)


def test_a_wav_header_that_counts_only_the_first_write():
    data = encoded(sung()[:1024])[:44] + encoded(sung())[44:]
    np.testing.assert_allclose(read_audio(io.BytesIO(data))[0], sung(), atol=1e-4)


def test_the_blocks_of_an_mp3_join_without_a_click():
    data = encoded(tone(220, 11), "MP3")
    np.testing.assert_allclose(read_audio(io.BytesIO(data))[0], soundfile.read(io.BytesIO(data))[0], atol=1e-5)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes here")
def test_a_named_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[encoded(sung(), "FLAC")], daemon=True).start()
    np.testing.assert_allclose(read_audio(tmp_path / "pipe")[0], sung(), atol=1e-4)


def test_without_ffmpeg_the_error_says_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    (tmp_path / "a.m4a").write_bytes(b"\0\0\0\x1cftypM4A " + bytes(200))
    with pytest.raises(EdgepitchError, match=r"a\.m4a.*install ffmpeg"):
        read_audio(tmp_path / "a.m4a")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"not audio at all" * 20, "Cannot read"),
        (encoded(sung())[:20], "Cannot read"),
        (encoded(sung(), rate=500), "sample rate is 500"),
        (encoded(sung(), rate=2_000_000), "sample rate is 2000000"),
        (encoded(np.zeros((10, 300))), "300 channels"),
        (encoded(np.array([0, np.nan]), subtype="FLOAT"), "NaN"),
    ],
    ids=["empty", "text", "half a header", "slow", "fast", "wide", "nan"],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, content, cause):
    (tmp_path / "bad.wav").write_bytes(content)
    with pytest.raises(EdgepitchError, match=cause) as caught:
        read_audio(tmp_path / "bad.wav")
    assert "bad.wav" in str(caught.value)


@pytest.mark.parametrize("format", sorted(set(soundfile.available_formats()) - {"RAW"}))
def test_whatever_soundfile_reads_from_a_path_is_read(tmp_path, format):
    path = tmp_path / f"take.{format.lower()}"
    soundfile.write(path, tone(220, 0.5, 8000), 8000, format=format)
    theirs, rate = soundfile.read(path, frames=10**5)
    assert read_audio(path)[1] == rate
    np.testing.assert_allclose(read_audio(path)[0], theirs, atol=1e-5)


@pytest.mark.parametrize(("name", "subtype"), [("a.gsm", "GSM610"), ("a.vox", "VOX_ADPCM"), ("a.au", "ULAW")])
def test_a_format_with_no_header_is_known_by_its_name(tmp_path, name, subtype):
    (tmp_path / name).write_bytes(encoded(tone(220, 0.4, 8000), "RAW", subtype, 8000))
    np.testing.assert_allclose(
        read_audio(tmp_path / name)[0], soundfile.read(tmp_path / name, frames=10**5)[0], atol=1e-5
    )
    assert audio_files(tmp_path) == [tmp_path / name]


@pytest.mark.parametrize("format", ["WAV", "RF64", "AIFF", "FLAC", "OGG", "MP3"])
def test_a_damaged_header_gives_audio_or_a_refusal(format, monkeypatch):
    monkeypatch.setenv("PATH", "")
    data = encoded(tone(220, 0.3), format) * 2
    changed = [*with_bytes_changed(data, 100, within=120), *with_bytes_changed(data, 50)]
    assert 0 < refusals(read_audio, map(io.BytesIO, changed)) < len(changed)


def test_a_missing_file_a_folder_and_a_contradicted_rate(tmp_path):
    with pytest.raises(EdgepitchError, match="No such file"):
        read_audio(tmp_path / "absent.wav")
    with pytest.raises(EdgepitchError, match="is a folder"):
        read_audio(tmp_path)
    with pytest.raises(EdgepitchError, match="is 16000 Hz, not 8000"):
        read_audio(io.BytesIO(encoded(sung())), 8000)


def test_a_folder_is_searched_for_recordings(tmp_path):
    for name in ["b.WAV", "a.flac", "deep/c.mp3", "a.csv", "._a.flac", ".git/d.wav"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "deep" / "loop").symlink_to(tmp_path)
    assert audio_files(tmp_path) == [tmp_path / name for name in ["a.flac", "b.WAV", "deep/c.mp3"]]
