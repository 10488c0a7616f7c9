"""The page of ``edgepitch serve`` in headless Chromium, and the manual's clients."""

import re
import shutil
import socket
import subprocess
import sys

import pytest
import soundfile

import edgepitch
from edgepitch.synthesis import varied_audio
from tests.examples.browser import CONTOUR_COLUMNS, KEEP_THE_TRACK, NOTES, SIZES, assert_fits
from tests.examples.expected import ROOT
from tests.serving.running import WITH_A_MICROPHONE, serving

START = "button:text('Start'):not([aria-disabled])"
DROP = """async (bytes) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([new Uint8Array(bytes)], "take.one.wav"));
    document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
}"""


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


@pytest.fixture
def address(port):
    return f"http://127.0.0.1:{port}/"


@pytest.fixture
def voice(tmp_path):
    soundfile.write(tmp_path / "voice.wav", varied_audio(5, 16000, seed=1).samples, 16000)
    return tmp_path / "voice.wav"


@pytest.mark.parametrize("size", SIZES)
def test_it_asks_for_the_token_and_shows_the_microphone_and_then_a_recording(visit, port, voice, size, cli):
    with serving(port=port, EDGEPITCH_TOKEN="s3cret (ü)"):
        page = visit(size=SIZES[size], script=KEEP_THE_TRACK)
        for token, answer in (("guess", "That token is wrong"), ("s3cret (ü)", "Press Start")):
            page.fill("#token", token)
            page.press("#token", "Enter")
            page.wait_for_selector(f"#message:text('{answer}')")
        assert not page.is_visible("#needle") and not page.is_visible("#source")
        page.click(START)
        for note in (*NOTES, *NOTES):
            page.wait_for_selector(f"#note:text('{note}')")
        assert_fits(page, f"page-{size}")

        page.evaluate(DROP, list(voice.read_bytes()))
        with page.expect_download() as download:
            page.click("#download")
        assert download.value.suggested_filename == "take.one.csv"
        assert download.value.path().read_text() == cli("track", voice).out
        assert page.evaluate(CONTOUR_COLUMNS) > 100 and page.evaluate("track.readyState") == "ended"
        assert_fits(page, f"page-recording-{size}")
        page.set_input_files("#file", __file__)
        assert "Cannot read the upload" in page.inner_text("#message.failed") and not page.is_visible("#download")


def test_it_says_when_the_server_is_gone_and_reconnects(visit, port):
    with serving(port=port):
        page = visit()
        page.click(START)
        page.wait_for_selector("#hertz:text('Hz')")
    assert "gone" in page.inner_text("#message.failed") and not page.is_visible("#needle")
    with serving(port=port):
        page.wait_for_selector("#hertz:text('Hz')")
        assert "Listening" in page.inner_text("#message:not(.failed)")


def test_it_shows_the_server_s_own_microphone(visit, port, tmp_path):
    with serving("--microphone", port=port, command=WITH_A_MICROPHONE, PLUG=str(tmp_path / "plug")):
        page = visit(allowed=False, size=SIZES["phone"])
        page.click(START)
        assert "microphone is away" in page.inner_text("#message.failed")
        (tmp_path / "plug").touch()
        page.wait_for_selector("#note:text('D4')")
        assert_fits(page, "page-board-phone")


def test_the_manual_s_clients_get_the_pitch(require, port, voice):
    manual = (ROOT / "docs" / "server.md").read_text().replace("8765", str(port))
    clients = dict(re.findall(r'^```\w+ title="(client\.\w+)"\n(.*?)^```$', manual, re.MULTILINE | re.DOTALL))
    node = require(shutil.which("node"), "Node.js is not installed")
    require(shutil.which("curl"), "curl is not installed")
    # Node.js 20 has WebSocket behind a flag.
    is_old = subprocess.run([node, "-e", "WebSocket"], capture_output=True).returncode
    programs = {"client.py": [sys.executable], "client.mjs": [node, *["--experimental-websocket"] * bool(is_old)]}
    programs["client.sh"] = ["sh", "-e"]
    assert clients.keys() == programs.keys()
    voice.with_suffix(".pcm").write_bytes(soundfile.read(voice, dtype="int16")[0].tobytes())
    expected = edgepitch.track(voice).frequency[[50, 150, -1]]
    with serving(port=port):
        for name, program in programs.items():
            voice.with_name(name).write_text(clients[name])
            printed = subprocess.check_output([*program, name], cwd=voice.parent, text=True, timeout=60)
            numbers = [float(number) for number in re.findall(r"\d+\.\d+", printed)]
            assert all(any(abs(number - hz) < 0.002 for number in numbers) for hz in expected), name
