"""The examples need tools that the package does not. ``.ci/run`` installs them, and sets REQUIRE_EXAMPLES."""

import contextlib
import importlib.util
import os
import shutil

import numpy as np
import onnx.parser
import pytest
import soundfile

from tests.examples.browser import MICROPHONE_RATE, NOTES, SIZES, tone
from tests.examples.expected import ECHO


@pytest.fixture(scope="session")
def require():
    """Skip a test that lacks a tool, or fail it under REQUIRE_EXAMPLES."""

    def check(found, remedy):
        if not found:
            (pytest.fail if os.environ.get("REQUIRE_EXAMPLES") else pytest.skip)(remedy)
        return found

    return check


@pytest.fixture(scope="session")
def echo(tmp_path_factory):
    """A standalone file whose numbers all differ from the bundled one's. Its outputs are each frame's centre sample."""
    model = onnx.parser.parse_model(f"""
        <ir_version: 8, opset_import: ["": 16]>
        echo (float[streams, samples] audio, float[streams, {ECHO["lag"]}] state)
          => (float[streams, n] frequency, float[streams, n] confidence, float[streams, {ECHO["lag"]}] next_state)
        <int64[1] first = {{0}}, int64[1] cut = {{-{ECHO["lag"]}}}, int64[1] end = {{{np.iinfo(np.int32).max}}},
         int64[1] axis = {{1}}, int64[1] hop = {{{ECHO["hop"]}}}>
        {{
            heard = Concat <axis = 1> (state, audio)
            frequency = Slice (heard, first, cut, axis, hop)
            confidence = Identity (frequency)
            next_state = Slice (heard, cut, end, axis)
        }}""")
    onnx.helper.set_model_props(model, {key: str(value) for key, value in ECHO.items()})
    path = tmp_path_factory.mktemp("echo") / "echo.onnx"
    onnx.save(model, path)
    return path


@pytest.fixture(scope="module")
def browser(require, tmp_path_factory):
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
    context.set_default_timeout(60_000)
    context.on("weberror", lambda error: faults.append(error.error))
    context.on("request", lambda request: address.partition("//")[2] in request.url or faults.append(request.url))

    def open_page(path="", *, script="", model=None, allowed=True, size=SIZES["desktop"]):
        if allowed:
            context.grant_permissions(["microphone"])
        if model:
            context.route("**/model.onnx", lambda route: route.fulfill(path=model))
        page = context.new_page()
        page.set_viewport_size(size)
        page.add_init_script(script)
        page.goto(address + path)
        return page

    yield open_page
    context.close()
    assert faults == []
