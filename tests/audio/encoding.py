"""Audio files as bytes."""

import io
import shutil
import subprocess

import pytest
import soundfile

needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")


def encoded(samples, format="WAV", subtype=None, rate=16000):
    file = io.BytesIO()
    soundfile.write(file, samples, rate, format=format, subtype=subtype)
    return file.getvalue()


def piped_through_ffmpeg(samples, *arguments):
    command = ["ffmpeg", "-v", "error", "-i", "-", *arguments, "-"]
    return subprocess.run(command, input=encoded(samples), capture_output=True, check=True).stdout
