"""``POST /v1/track``."""

import io
import json
import os
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile

from edgepitch.outputs.formats import FORMATS
from edgepitch.serving.limits import UPLOADS_AT_ONCE
from edgepitch.synthesis import varied_audio
from tests.serving.running import eventually, serving

needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")


@pytest.fixture(scope="module")
def voice(tmp_path_factory):
    path = tmp_path_factory.mktemp("upload") / "voice.wav"
    soundfile.write(path, varied_audio(2, 22050, seed=1).samples, 22050)
    return path


def workers(server):
    tasks = Path(f"/proc/{server.process.pid}/task").glob("*/children")
    return [int(pid) for task in tasks for pid in task.read_text().split()]


@pytest.mark.parametrize("format", FORMATS)
def test_it_gives_what_track_writes(server, voice, format, cli, tmp_path):
    assert not cli("track", voice, "-o", tmp_path / "out", "-f", format, "--viterbi", "--fmax", 900).code
    status, body, headers = server.request(f"/v1/track?format={format}&viterbi=true&fmax=900", voice.read_bytes())
    assert (status, headers["Content-Type"]) == (200, FORMATS[format].media_type)
    if format == "npz":  # an archive holds the time of its making
        np.testing.assert_equal(dict(np.load(io.BytesIO(body))), dict(np.load(tmp_path / "out")))
    else:
        assert body == (tmp_path / "out").read_bytes()


def test_json_is_the_default_and_damage_is_told(server, voice):
    status, body, headers = server.request("/v1/track", voice.read_bytes()[:44144])
    assert status == 200 and len(json.loads(body)["time"]) == 101 and "truncated" in headers["Edgepitch-Warning"]


@pytest.mark.parametrize(
    ("query", "body", "headers", "words"),
    [
        ("", b"", {}, "empty"),
        ("", b"not audio " * 99, {}, "Cannot read the upload"),
        ("format=docx", None, {}, "Unknown format"),
        ("output=/tmp/x", None, {}, "Unknown query key"),
        ("channel=3", None, {}, "no channel 3"),
        ("hop_samples=1", None, {}, "1 ms or more"),
        ("", None, {"Content-Type": "multipart/form-data; boundary=x"}, "--data-binary"),
    ],
)
def test_bad_input_gets_a_reason_that_names_no_file(server, voice, query, body, headers, words):
    status, answer, _ = server.request(
        f"/v1/track?{query}", voice.read_bytes()[:9000] if body is None else body, **headers
    )
    assert status == 400 and words in json.loads(answer)["error"] and b"edgepitch-" not in answer


@needs_ffmpeg
@pytest.mark.parametrize("suffix", [".m4a", ".webm"])
def test_a_phone_s_or_a_browser_s_recording_is_read(server, voice, suffix):
    subprocess.run(["ffmpeg", "-v", "error", "-i", voice, voice.with_suffix(suffix)], check=True)
    assert sum(json.loads(server.request("/v1/track", voice.with_suffix(suffix).read_bytes())[1])["voiced"]) > 50


@needs_ffmpeg
def test_a_playlist_is_never_followed(server, voice):
    segment = voice.with_suffix(".ts")
    subprocess.run(["ffmpeg", "-v", "error", "-i", voice, segment], check=True)
    playlist = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:0\n#EXTINF:2,\n{}\n#EXT-X-ENDLIST\n"
    served = server.log.count("/v1/info")
    for text in (
        playlist.format(segment),
        playlist.format(f"{server.address}/v1/info"),
        "ffconcat version 1.0\nfile audio\n",
    ):
        status, answer, _ = server.request("/v1/track", text.encode())
        assert status == 400 and b"Cannot read the upload" in answer
    assert b"playlist" in answer and server.log.count("/v1/info") == served


def test_the_limits_on_size_duration_and_number(voice, tmp_path):
    silence = tmp_path / "silence.flac"
    soundfile.write(silence, np.zeros(8000 * 600, np.int16), 8000)
    assert silence.stat().st_size < 50_000
    post = b"POST /v1/track HTTP/1.1\r\nHost: localhost\r\n"
    with serving("--max-upload-mib", 0.1, "--max-minutes", 1, TMPDIR=str(tmp_path)) as server:
        status, answer, _ = server.request("/v1/track", silence.read_bytes())
        assert status == 413 and b"--max-minutes" in answer
        for request in (
            b"Content-Length: 999999999\r\n\r\n",
            b"Transfer-Encoding: chunked\r\n\r\nfffff\r\n" + bytes(120_000),
        ):
            with socket.create_connection(("127.0.0.1", server.port)) as raw:
                raw.sendall(post + request)
                assert b" 413 " in raw.recv(1024)
        stalled = [socket.create_connection(("127.0.0.1", server.port)) for _ in range(UPLOADS_AT_ONCE)]
        for raw in stalled:
            raw.sendall(post + b"Content-Length: 99\r\n\r\n")
        eventually(lambda: len([*tmp_path.glob("edgepitch-*")]) == UPLOADS_AT_ONCE)
        assert server.request("/v1/track", b"x")[0] == 503
        for raw in stalled:
            raw.close()
        eventually(lambda: not [*tmp_path.glob("edgepitch-*")])
        assert server.request("/v1/track", voice.read_bytes())[0] == 200


def test_a_worker_that_dies_is_replaced_and_none_outlives_the_server(voice):
    with serving() as server:
        for _ in range(2):
            assert server.request("/v1/track", voice.read_bytes())[0] == 200
            os.kill(*workers(server), signal.SIGKILL)
            eventually(lambda: not workers(server))
        assert server.request("/v1/track", voice.read_bytes())[0] == 200
        (last,) = workers(server)
    assert not Path(f"/proc/{last}").exists()


def test_a_wrong_route_or_method_names_the_right_ones(server):
    for route, status in (("/v1/track", 405), ("/track", 404)):
        found, body, _ = server.request(route)
        assert found == status and "POST /v1/track" in json.loads(body)["error"]
