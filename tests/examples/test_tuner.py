"""The tuner page, from its own server, in headless Chromium with a WAV as the microphone."""

import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import edgepitch
from edgepitch.synthesis import varied_audio
from tests.examples.browser import (
    CONTOUR_COLUMNS,
    KEEP_THE_TRACK,
    MICROPHONE_RATE,
    NOTE_READINGS,
    NOTES,
    SIZES,
    assert_fits,
    tone,
)
from tests.examples.expected import (
    ECHO,
    KEYS,
    MODEL,
    PLAIN_MODEL,
    RATE,
    ROOT,
    assert_echoes,
    assert_same_frames,
    with_quiet_ends,
)

SOURCE = ROOT / "examples" / "tuner"
START = "button:text('Start'):not([aria-disabled])"
NO_TUNER = "style.css"  # any address from which the modules can be imported

PUSH_UNEVENLY = """async ([text, rates]) => {
    const samples = JSON.parse(text);
    const { loadModel, PitchStream } = await import("./pitch.js");
    const { Resampler } = await import("./resampler.js");
    const stream = rates ? new Resampler(...rates) : new PitchStream(await loadModel("model.onnx")), output = [];
    for (let start = 0, turn = 0; start < samples.length; turn++) {
        const piece = samples.slice(start, (start += [1, 0, 128, 3001, 517][turn % 5]));
        output.push(...await stream.push(piece));
    }
    return JSON.stringify(output);
}"""


@pytest.fixture(scope="module")
def address(require):
    require(shutil.which("node"), "Node.js is not installed")
    require((SOURCE / "node_modules").is_dir(), "run npm install in examples/tuner")
    with subprocess.Popen(
        ["node", "serve.js"], cwd=SOURCE, env={**os.environ, "PORT": "0"}, stdout=subprocess.PIPE
    ) as server:
        try:
            yield server.stdout.readline().decode().split()[-1]
        finally:
            server.terminate()


def pushed(page, samples, rates=None):
    return json.loads(page.evaluate(PUSH_UNEVENLY, [json.dumps(samples.tolist()), rates]))


def frames_of(page, samples, keys):
    flushed = np.pad(samples, (0, -len(samples) % int(keys["block"]) + int(keys["flush"])))
    frames = pushed(page, flushed)[: len(samples) // int(keys["hop"]) + 1]
    return {name: np.array([frame[name] for frame in frames]) for name in frames[0]}


def test_its_frames_are_those_of_track(visit):
    voice = with_quiet_ends(varied_audio(4.0123, RATE, seed=1).samples)
    assert_same_frames(frames_of(visit(NO_TUNER), voice, KEYS), vars(edgepitch.track(voice, RATE, model=MODEL)))


def test_it_takes_every_number_from_the_metadata(visit, echo):
    samples = np.random.default_rng(0).random(9000, np.float32)
    assert_echoes(frames_of(visit(NO_TUNER, model=echo), samples, ECHO), samples)


def test_resampling_keeps_a_tone_and_removes_what_would_alias(visit):
    page = visit(NO_TUNER)
    for rate in (8000, 16_000, 22_050, 44_100, 48_000, 96_000):
        time = np.arange(rate // 4) / rate
        too_high = np.sin(2 * np.pi * 0.6 * RATE * time) * (rate > 1.2 * RATE)
        found = np.array(pushed(page, np.sin(2 * np.pi * 1234 * time) + too_high, [rate, RATE]))
        assert RATE / 4 - 60 < len(found) <= RATE / 4
        np.testing.assert_allclose(found[60:], np.sin(2 * np.pi * 1234 * np.arange(60, len(found)) / RATE), atol=3e-3)


def test_it_shows_what_the_microphone_hears_in_a_browser_that_insists_on_its_own_rate(visit):
    page = visit(script=KEEP_THE_TRACK)
    page.evaluate(NOTE_READINGS)
    assert page.evaluate(CONTOUR_COLUMNS) < 10
    page.click(START)
    page.wait_for_function("notes => notes.every((note) => readings[note]?.length >= 30)", arg=list(NOTES))
    page.click("button:text('Stop')")
    readings = page.evaluate("readings")
    for name, (key, cents) in NOTES.items():
        expected = np.median(edgepitch.track(tone(key, cents), MICROPHONE_RATE, model=MODEL).frequency)
        hertz, shown_cents, degrees = np.median(readings[name], axis=0)
        assert 1200 * np.log2(hertz / expected) == pytest.approx(0, abs=3)
        assert shown_cents == degrees == pytest.approx(1200 * np.log2(expected / 440) - 100 * (key - 69), abs=3)
    assert page.evaluate(CONTOUR_COLUMNS) > 50


def test_a_refused_microphone_is_explained_and_can_be_allowed_later(visit):
    page = visit(allowed=False)
    page.click(START)
    assert "Allow it" in page.inner_text("#message.failed")
    page.context.grant_permissions(["microphone"])
    page.click(START)
    page.wait_for_selector("#hertz:text('Hz')")


def test_stopping_frees_the_microphone_and_losing_it_is_explained(visit):
    page = visit(script=KEEP_THE_TRACK)
    page.click(START)
    page.wait_for_selector("#hertz:text('Hz')")
    page.click("button:text('Stop')")
    page.wait_for_function("track.readyState === 'ended'")
    page.click(START)
    page.wait_for_selector("#hertz:text('Hz')")
    page.evaluate("track.stop()")
    assert "microphone was lost" in page.inner_text("#message.failed")
    assert page.inner_text("#hertz") == ""


def test_a_plain_model_is_refused(visit):
    page = visit(model=PLAIN_MODEL)
    assert re.search("export --standalone.*not a standalone file", page.inner_text("#message.failed"))


def test_a_suspended_context_resumes_or_says_so(visit):
    page = visit(script=KEEP_THE_TRACK)
    page.click(START)
    page.wait_for_selector("#hertz:text('Hz')")
    page.evaluate("sound.suspend()")
    page.wait_for_function("sound.state === 'running'")
    page.evaluate("sound.resume = async () => {}; sound.suspend()")
    assert "paused the microphone" in page.inner_text("#message.failed") and page.inner_text("#hertz") == ""


def test_space_starts_and_stops_it_and_it_starts_again_offline(visit):
    page = visit()
    page.focus(START)
    for offline in (False, True):
        page.context.set_offline(offline)
        assert not page.is_visible("#needle")
        page.keyboard.press("Space")
        page.wait_for_selector("#needle")
        page.keyboard.press("Space")
        page.wait_for_selector("#message:text('Stopped')")
        page.wait_for_selector(START)


@pytest.mark.parametrize("file", ["model.onnx", "*.wasm"])
def test_a_failed_download_can_be_tried_again_and_its_error_is_in_view(visit, file):
    page = visit(NO_TUNER, size={"width": 700, "height": 200})
    page.route(f"**/{file}", lambda route: route.abort(), times=1)
    page.goto(page.url.replace(NO_TUNER, ""))
    assert "Check the connection" in page.inner_text("#message.failed")
    page.evaluate("scrollTo(0, 999)")
    box = page.locator("#message").bounding_box()
    assert 0 <= box["y"] < box["y"] + box["height"] <= 200
    page.click(START)
    page.wait_for_selector("#hertz:text('Hz')")


@pytest.mark.parametrize("size", SIZES)
def test_it_fits(visit, size):
    page = visit(size=SIZES[size])
    page.click(START)
    page.wait_for_function(f"({CONTOUR_COLUMNS})() > 0.6 * document.getElementById('contour').width")
    page.wait_for_selector("#note:text('A3')")
    assert_fits(page, f"tuner-{size}")


@pytest.mark.parametrize("port", ["abc", "70000"])
def test_a_wrong_port_gets_one_line(address, port):
    done = subprocess.run(["node", "serve.js"], cwd=SOURCE, env={**os.environ, "PORT": port}, capture_output=True)
    assert done.returncode == 1 and done.stderr.count(b"\n") == 1 and port.encode() in done.stderr
