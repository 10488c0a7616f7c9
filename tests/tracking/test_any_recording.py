"""With the bundled model, any form of a recording gives the result of its clean form."""

import shutil
import subprocess

import numpy as np
import pytest
import soundfile

from edgepitch.audio import resample
from tests.tracking.signals import agreement, assert_same, sung, tone


@pytest.mark.parametrize(
    ("rate", "format", "subtype", "share"),
    [
        *((rate, "WAV", "PCM_16", 0.95) for rate in (8000, 11025, 22050, 44100, 48000, 96000, 192000)),
        *((16000, "WAV", subtype, 0.95) for subtype in ("PCM_24", "PCM_32", "FLOAT", "DOUBLE")),
        (16000, "WAV", "PCM_U8", 0.9),
        (8000, "WAV", "ULAW", 0.9),
        (44100, "FLAC", "PCM_24", 0.95),
        (44100, "AIFF", "PCM_16", 0.95),
        (44100, "OGG", "VORBIS", 0.95),
        (48000, "OGG", "OPUS", 0.95),
        (44100, "MP3", "MPEG_LAYER_III", 0.95),
    ],
)
def test_rates_depths_and_codecs(tracker, clean, tmp_path, rate, format, subtype, share):
    soundfile.write(tmp_path / "a", resample(sung(), 16000, rate), rate, subtype, format=format)
    assert agreement(tracker.track(tmp_path / "a"), clean) >= share


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
@pytest.mark.parametrize(("name", "video"), [("a: b.m4a", ""), ("a.mp4", "-f lavfi -i color=s=16x16:d=1.5 -c:v mpeg4")])
def test_m4a_and_video(tracker, clean, tmp_path, name, video):
    soundfile.write(tmp_path / "a.wav", np.stack([sung(), sung()], 1), 16000)
    subprocess.run(["ffmpeg", "-v", "error", "-i", tmp_path / "a.wav", *video.split(), tmp_path / name], check=True)
    assert agreement(tracker.track(tmp_path / name), clean) >= 0.95


@pytest.mark.parametrize(
    "audio",
    [
        np.stack([0 * sung(), sung()], 1),
        np.stack([sung(), -sung()], 1),
        np.stack([np.roll(sung(), delay) for delay in range(-4, 4)]),
        sung() * 32768,
        (sung() * 32767).astype(np.int16),
        (sung() * 32767).astype(np.int32),
        sung().tolist(),
    ],
    ids=["silent channel", "opposite phase", "microphone array", "far out of range", "int16", "quiet int32", "list"],
)
def test_channels_and_scales(tracker, clean, audio):
    assert agreement(tracker.track(audio, 16000), clean) >= 0.98


@pytest.mark.parametrize("rate", [16000, 44100])
def test_an_offset_changes_nothing_even_for_a_quiet_voice(tracker, rate):
    quiet = 0.02 * sung(rate) + np.random.default_rng(0).normal(0, 1e-4, len(sung(rate)))
    track, expected = tracker.track(quiet + 0.5, rate), tracker.track(quiet, rate)
    assert (track.voiced == expected.voiced).all() and agreement(track, expected, cents=0.5) == 1


def test_an_offset_changes_nothing_where_the_sound_reaches_the_edges(tracker):
    assert_same(tracker.track(tone(220, 1) - 0.4, 16000), tracker.track(tone(220, 1), 16000), cents=1)


@pytest.mark.parametrize("rate", [16000, 48000])
@pytest.mark.parametrize("level", [0, 0.3])
def test_silence_and_a_bare_offset_are_unvoiced(tracker, level, rate):
    track = tracker.track(np.full(rate // 2, level), rate)
    assert np.isfinite(track.frequency).all() and not track.voiced.any()
