"""Decoding with ffmpeg, for the formats that libsndfile does not know."""

from __future__ import annotations

import contextlib
import os
import shutil
import struct
import subprocess
import tempfile
from typing import Iterator

import numpy as np

from edgepitch.audio.formats.decoded import Decoded
from edgepitch.audio.limits import block_frames
from edgepitch.errors import EdgepitchError

_AU_HEADER = struct.Struct(">4s5I")
#: Silence stands wherever the time stamps leave a gap of more than their own jitter, and before a late start.
_BY_TIME_STAMPS = "aresample=async=1:min_hard_comp=0.03:first_pts=0"
#: Containers that hold their own sound. Playlists and the like, which name other files, are not among them.
_SELF_CONTAINED = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dts,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,nut,ogg,tta,w64,wav,wv"
)


def with_ffmpeg(path: str, name: str, refusal: str, stack: contextlib.ExitStack, by_itself: bool) -> Decoded:
    """The first audio track of a file, which libsndfile turned down with the words ``refusal``."""
    ffmpeg = shutil.which("ffmpeg")
    if ffmpeg is None:
        raise EdgepitchError(
            f"Cannot read {name}: {refusal.rstrip('.')}. WAV, FLAC, AIFF, Ogg, Opus and MP3 are read directly. For "
            "M4A, video and other formats, install ffmpeg (for example: sudo apt install ffmpeg)."
        )
    log = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    command = [ffmpeg, "-nostdin", "-v", "error", *["-format_whitelist", _SELF_CONTAINED] * by_itself]
    command += ["-protocol_whitelist", "file", "-i", f"file:{os.path.abspath(path)}"]
    command += ["-map", "0:a:0", "-af", _BY_TIME_STAMPS, "-c:a", "pcm_f32be", "-f", "au", "-"]
    # In an MPEG stream, time counts from the earliest track that is in use. So the picture goes to an empty output.
    command += ["-map", "0:a:0", "-map", "0:v:0?", "-c", "copy", "-t", "0", "-f", "null", os.devnull]
    process = stack.enter_context(
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log)
    )
    stack.callback(process.kill)
    pipe = process.stdout
    assert pipe is not None
    header = pipe.read(_AU_HEADER.size)
    if len(header) < _AU_HEADER.size:
        process.wait()
        log.seek(0)
        complaint = log.readline().decode(errors="replace").strip().replace(f"file:{os.path.abspath(path)}: ", "")
        if "not on whitelist" in complaint:
            raise EdgepitchError(f"Cannot read {name}: it is a playlist, or a rare format. Send the recording as WAV.")
        raise EdgepitchError(
            f"Cannot read {name}: neither libsndfile ({refusal}) nor ffmpeg ({complaint}) finds audio in it. "
            "Check that it is a recording, and that it was copied whole."
        )
    _, start, _, _, sample_rate, channels = _AU_HEADER.unpack(header)
    pipe.read(start - len(header))

    def blocks() -> Iterator[np.ndarray]:
        while data := pipe.read(block_frames(sample_rate, channels) * channels * 4):
            count = len(data) // (channels * 4)
            yield np.frombuffer(data, ">f4", count * channels).astype(np.float32).reshape(count, channels)

    return Decoded(sample_rate, channels, blocks(), lambda: bool(process.wait() or os.fstat(log.fileno()).st_size))
