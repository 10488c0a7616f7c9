"""The C++ example, built by the command in its README."""

import io
import os
import re
import shutil
import struct
import subprocess

import numpy as np
import pytest

from edgepitch.synthesis import varied_audio
from tests.audio.encoding import encoded, needs_ffmpeg
from tests.examples.expected import (
    ECHO,
    MODEL,
    PLAIN_MODEL,
    RATE,
    ROOT,
    assert_echoes,
    assert_same_frames,
    with_quiet_ends,
)

SOURCE = ROOT / "examples" / "cpp"
VOICE = with_quiet_ends(varied_audio(4.0123, RATE, seed=1).samples)
WAV = encoded(VOICE, rate=RATE)


@pytest.fixture(scope="module")
def program(require, tmp_path_factory):
    require(shutil.which("c++"), "a C++ compiler is not installed")
    require(os.environ.get("ORT"), "set ORT to an installation of ONNX Runtime, as examples/cpp/README.md does")
    folder = tmp_path_factory.mktemp("cpp")
    for name in ("track.cpp", "wav.h"):
        shutil.copy(SOURCE / name, folder)
    (command,) = re.findall(r"^c\+\+ .*", (SOURCE / "README.md").read_text(), re.MULTILINE)
    subprocess.run(f"{command} -Wall -Wextra -D_GLIBCXX_ASSERTIONS", shell=True, cwd=folder, check=True)
    return folder / "track"


@pytest.fixture
def track(program, tmp_path):
    def run(content, model=MODEL):
        if content is not None:
            (tmp_path / "voice.wav").write_bytes(content)
        return subprocess.run([program, model, tmp_path / "voice.wav"], capture_output=True, text=True)

    return run


def columns(csv):
    return np.genfromtxt(io.StringIO(csv), delimiter=",", names=True, ndmin=1)


def with_data_size(wav, size):
    at = wav.index(b"data") + 4
    return wav[:at] + struct.pack("<I", size) + wav[at + 4 :]


def assert_refused(ran, words):
    assert (ran.returncode, ran.stdout) == (1, "")
    assert re.match(f"error: .*{words}", ran.stderr), ran.stderr


@pytest.mark.parametrize(
    ("format", "subtype"),
    [
        ("WAV", "PCM_16"),
        ("WAV", "PCM_24"),
        ("WAV", "PCM_32"),
        ("WAV", "FLOAT"),
        ("WAVEX", "PCM_24"),
        ("WAVEX", "FLOAT"),
    ],
)
def test_it_prints_the_csv_of_track(track, cli, tmp_path, format, subtype):
    found = track(encoded(VOICE, format, subtype, RATE)).stdout
    expected = cli("track", tmp_path / "voice.wav", "--model", MODEL).out
    assert_same_frames(columns(found), columns(expected))
    layouts = ({re.sub(r"\d", "0", re.sub(r"\d+\.", ".", row)) for row in csv.split("\n")} for csv in (found, expected))
    assert next(layouts) == next(layouts)


@pytest.mark.parametrize("length", [1, 49, 50, 149, 150, 151, 9000, 20_049])
def test_it_takes_every_number_from_the_metadata(track, echo, length):
    samples = np.random.default_rng(length).random(length, np.float32)
    assert_echoes(columns(track(encoded(samples, "WAV", "FLOAT", ECHO["sample_rate"]), echo).stdout), samples)


def test_other_chunks_are_passed_over(track):
    note = b"note" + struct.pack("<I", 3) + b"odd\0"
    chunks = note + WAV[12:] + note
    ran = track(b"RIFF" + struct.pack("<I", 4 + len(chunks)) + b"WAVE" + chunks)
    assert (ran.returncode, ran.stdout) == (0, track(WAV).stdout)


REFUSED = {
    "another rate": (encoded(VOICE, rate=44100), f"44100 Hz.*-ar {RATE}"),
    "stereo": (encoded(np.stack([VOICE, -VOICE], 1), rate=RATE), "2 channels.*-ac 1"),
    "flac": (encoded(VOICE, "FLAC", rate=RATE), "not a plain WAV.*ffmpeg"),
    "8 bits": (encoded(VOICE, "WAV", "PCM_U8", RATE), "neither.*ffmpeg"),
    "doubles": (encoded(VOICE, "WAV", "DOUBLE", RATE), "neither.*ffmpeg"),
    "adpcm": (encoded(VOICE, "WAV", "IMA_ADPCM", RATE), "neither.*ffmpeg"),
    "truncated": (WAV[:-1000], "damaged.*ffmpeg"),
    "cut in the header": (WAV[:14], "damaged.*ffmpeg"),
    "no chunks": (WAV[:12], "damaged.*ffmpeg"),
    "joined": (WAV + WAV, "damaged.*ffmpeg"),
    "unfinished header": (with_data_size(WAV, 0), "damaged.*ffmpeg"),
    "short header": (with_data_size(WAV, len(VOICE) // 2 * 2), "damaged.*ffmpeg"),
    "unknown length": (with_data_size(WAV, 2**32 - 1), "damaged.*ffmpeg"),
    "half a sample": (with_data_size(WAV, 2 * len(VOICE) - 1), "damaged.*ffmpeg"),
    "no samples": (encoded(VOICE[:0], rate=RATE), "no samples"),
    "nan": (encoded(np.append(VOICE, np.nan), "WAV", "FLOAT", RATE), "finite samples"),
    "unscaled": (encoded(VOICE * 32768, "WAV", "FLOAT", RATE), "from -1 to 1"),
    "empty": (b"", "Give the path of a WAV"),
    "missing": (None, "Give the path of a WAV"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_what_it_cannot_read_is_refused(track, fault):
    content, words = REFUSED[fault]
    assert_refused(track(content), words)


@needs_ffmpeg
@pytest.mark.parametrize("fault", ["another rate", "stereo", "truncated", "unfinished header", "short header"])
def test_the_remedy_works(track, tmp_path, fault):
    remedy = track(REFUSED[fault][0]).stderr.partition("Convert it with: ")[2]
    subprocess.run(remedy, shell=True, cwd=tmp_path, check=True, capture_output=True)
    seconds = columns(track((tmp_path / "converted.wav").read_bytes()).stdout)["time"][-1]
    assert seconds == pytest.approx(len(VOICE) / (44100 if fault == "another rate" else RATE), abs=0.05)


def test_other_models_are_refused(track, tmp_path):
    assert_refused(track(WAV, PLAIN_MODEL), "export --standalone")
    assert_refused(track(WAV, tmp_path / "voice.wav"), "Give a standalone ONNX file first")
