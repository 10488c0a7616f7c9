"""Several channels give the pitch that each has, and a video's sound keeps its place in time."""

import shutil
import subprocess

import numpy as np
import pytest
import soundfile

import edgepitch
from edgepitch.audio import read_audio
from edgepitch.synthesis import harmonic_tone, varied_audio
from edgepitch.units import cents_between


def note(hz, seconds, rate):
    return harmonic_tone(np.full(int(seconds * rate), float(hz)), rate, 0.2 / np.arange(1, 9))


@pytest.mark.parametrize("seed", range(12))
def test_spaced_microphones_do_not_cancel_the_odd_harmonics(seed):
    rng = np.random.default_rng(seed)
    rate, hz = int(rng.choice([16000, 44100, 48000])), rng.uniform(100, 800)
    delay = round(rate / hz * rng.choice([0.5, 1.5, 0.25, 0.4]))
    left = note(hz, 1.5, rate)
    pair = np.stack([left, rng.uniform(0.8, 1.2) * np.roll(left, delay)], 1) + rng.normal(0, 0.003, (len(left), 2))
    stream = edgepitch.Tracker().stream(rate)
    live = np.concatenate([stream.push(chunk).f0 for chunk in np.array_split(pair, 150)])
    for f0 in (edgepitch.track(pair, rate).f0[10:-10], live[70:]):
        assert np.abs(cents_between(f0, hz)).max() < 20


@pytest.mark.parametrize("seed", range(6))
def test_two_different_sounds_are_both_heard(seed):
    pair = np.stack([varied_audio(1 + seed, 16000, seed + offset).samples for offset in (0, 50)], 1)
    np.testing.assert_allclose(read_audio(pair, 16000)[0], pair.mean(1), atol=1e-6)


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".ts"])
@pytest.mark.parametrize(("late", "lost"), [(0.6, "0"), (0, "between(t,0.3,0.7)"), (0, "0")])
def test_a_video_s_sound_keeps_its_time_stamps(tmp_path, suffix, late, lost):
    source, video = tmp_path / "notes.wav", tmp_path / f"video{suffix}"
    soundfile.write(source, np.r_[note(220, 1, 48000), note(330, 1, 48000)], 48000)
    inputs = ["-itsoffset", str(late), "-i", source, "-f", "lavfi", "-i", "color=s=32x32:r=10:d=3"]
    codecs = ["-af", f"aselect='not({lost})'", "-c:a", "aac", "-c:v", "mpeg4", "-pes_payload_size", "0"]
    subprocess.run(["ffmpeg", "-v", "error", *inputs, *codecs, video], check=True)
    track = edgepitch.track(video)
    assert track.time[np.abs(track.f0 - 330) < 5][0] == pytest.approx(1 + late, abs=0.05)
