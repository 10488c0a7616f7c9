"""The tuner page, from its own server, in headless Chromium with a WAV as the microphone."""

import contextlib
import importlib.util
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import soundfile

import edgepitch
from edgepitch.synthesis import varied_audio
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
NO_TUNER = "style.css"  # any address from which the modules can be imported
MICROPHONE_RATE = 48_000
#: The microphone repeats these, a second of each.
NOTES = {"A3": (57, 0), "C♯4": (61, 30), "E3": (52, -15)}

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
NOTE_READINGS = """() => {
    window.readings = {};
    const text = (id) => document.getElementById(id).textContent;
    new MutationObserver(() => (readings[text("note")] ??= []).push(
        [text("hertz"), text("cents"), document.getElementById("needle").style.rotate].map(parseFloat)
    )).observe(document.getElementById("note"), { childList: true });
}"""
CONTOUR_COLUMNS = """() => {
    const canvas = document.getElementById("contour"), { width, height } = canvas;
    const pixels = canvas.getContext("2d").getImageData(0, 0, width, height).data, columns = new Set();
    for (let at = 0; at < pixels.length; at += 4) {
        if (pixels[at + 2] === 255 && pixels[at] < 120) columns.add(at / 4 % width);
    }
    return columns.size;
}"""
KEEP_THE_TRACK = """
    const open = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
    navigator.mediaDevices.getUserMedia = async (wanted) => {
        const stream = await open(wanted);
        [window.track] = stream.getTracks();
        return stream;
    };"""


def tone(key, cents):
    phase = 2 * np.pi * 440 * 2 ** ((key + cents / 100 - 69) / 12) * np.arange(MICROPHONE_RATE) / MICROPHONE_RATE
    return sum(0.2 / harmonic * np.sin(harmonic * phase) for harmonic in range(1, 7))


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


@pytest.fixture(scope="module")
def browser(require, address, tmp_path_factory):
    chromium = require(shutil.which("chromium"), "Chromium is not installed")
    require(importlib.util.find_spec("playwright"), "run pip install playwright")
    from playwright.sync_api import sync_playwright

    wav = tmp_path_factory.mktemp("microphone") / "notes.wav"
    soundfile.write(wav, np.concatenate([tone(*note) for note in NOTES.values()]), MICROPHONE_RATE)
    flags = [
        "--use-fake-device-for-media-stream",
        f"--use-file-for-fake-audio-capture={wav}",
        "--deny-permission-prompts",
    ]
    flags += ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
    with sync_playwright() as playwright, contextlib.closing(
        playwright.chromium.launch(executable_path=chromium, args=flags)
    ) as browser:
        yield browser


@pytest.fixture
def visit(browser, address):
    context, faults = browser.new_context(), []
    context.set_default_timeout(120_000)
    context.on("weberror", lambda error: faults.append(error.error))
    context.on("request", lambda request: request.url.startswith(address) or faults.append(request.url))

    def open_page(path="", *, script="", model=None, allowed=True):
        if allowed:
            context.grant_permissions(["microphone"])
        if model:
            context.route("**/model.onnx", lambda route: route.fulfill(path=model))
        page = context.new_page()
        page.add_init_script(script)
        page.goto(address + path)
        return page

    yield open_page
    context.close()
    assert faults == []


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
    page = visit(script="AudioContext = class extends AudioContext { constructor() { super({ sampleRate: 44100 }) } }")
    page.evaluate(NOTE_READINGS)
    assert page.evaluate(CONTOUR_COLUMNS) < 10
    page.click("button:text('Start')")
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
    page.click("button:text('Start')")
    assert "Allow it" in page.inner_text("#message.failed")
    page.context.grant_permissions(["microphone"])
    page.click("button:text('Start')")
    page.wait_for_selector("#hertz:text('Hz')")


def test_stopping_frees_the_microphone_and_losing_it_is_explained(visit):
    page = visit(script=KEEP_THE_TRACK)
    page.click("button:text('Start')")
    page.click("button:text('Stop')")
    page.wait_for_function("track.readyState === 'ended'")
    page.click("button:text('Start')")
    page.wait_for_selector("#hertz:text('Hz')")
    page.evaluate("track.stop()")
    assert "microphone was lost" in page.inner_text("#message.failed")
    assert page.inner_text("#hertz") == ""


def test_a_plain_model_is_refused(visit):
    page = visit(model=PLAIN_MODEL)
    assert re.search("export --standalone.*not a standalone file", page.inner_text("#message.failed"))
    assert page.is_disabled("button")
