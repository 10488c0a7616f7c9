"""The examples need tools that the package does not. ``.ci/run`` installs them, and sets REQUIRE_EXAMPLES."""

import os

import numpy as np
import onnx.parser
import pytest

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
