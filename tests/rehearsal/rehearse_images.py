"""The three Dockerfiles, built on stand-in bases, and then their entry point."""

import json
import re
import shlex
import socket

import pytest

from tests.rehearsal import images, tones
from tests.rehearsal.provisions import JETPACK5, JETPACK6, JETPACK7, output_of


@pytest.mark.parametrize("jetpack", [JETPACK5, JETPACK6, JETPACK7], ids=lambda jetpack: jetpack.name)
def test_the_image_builds_and_runs(jetpack, tmp_path):
    image, work = images.build(jetpack, tmp_path), tmp_path / "work"
    work.mkdir()
    work.chmod(0o777)
    tones.write_tone(work / "tone.wav", 1)

    examined = output_of(images.start(image, work))  # with no command, it runs doctor
    assert f"Python {jetpack.python}." in examined
    for finding in ("tracking", "kernel", "cache", "[serve]", "[baselines]", "[eval]", "[live]", "[midi]"):
        assert re.search(rf"^ok +{re.escape(finding)} ", examined, re.MULTILINE), examined

    output_of(images.start(image, work, "track", "tone.wav", "--model", "/models/etri.int8.onnx", "-o", "tone.csv"))
    tones.assert_is_the_tone(tones.frequencies((work / "tone.csv").read_text()))

    options = ["--model", "combnet", "--baselines", "dio,swipe", "--seconds", 1, "--json", "-"]
    report = json.loads(output_of(images.start(image, work, "bench", *options)))
    assert {"combnet.fp32", "combnet.int8", "dio", "swipe"} <= {row["name"] for row in report["results"]}
    assert "native" in {row["backend"] for row in report["results"]}

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    check = shlex.join(images.health_check(image))
    script = f"""export EDGEPITCH_PORT={port}; {check} 2>/dev/null && exit 1
        edgepitch serve & for try in $(seq 60); do sleep 1; {check} && break; done
        {check}; healthy=$?; kill $!; wait $! && exit $healthy"""
    output_of(images.start(image, work, "-c", script, entry_point=["sh"]))
