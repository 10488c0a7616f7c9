"""The real aarch64 wheels at the JetPack 5 and 6 pins, under QEMU, in an Orin's default power mode."""

import json
import signal
import sys

import numpy as np
import pytest
import soundfile

import edgepitch
from tests.rehearsal import tones
from tests.rehearsal.arm import EmulatedBoard
from tests.rehearsal.provisions import JETPACK5, JETPACK6, PROJECT, output_of, run
from tests.serving.running import assert_frames_of, joined, serving, streamed

#: The cores that are online, and all of them.
BOARDS = {"orin-nx": (4, 8), "agx-orin": (8, 12)}
#: What pip would choose on each JetPack's Python without our limit, or near it.
ABORTING = {JETPACK5: "1.19.2", JETPACK6: "1.20.1"}
#: How far ARM's kernels may lie from x86's. In INT8, rounding in another order moves a value by a whole step.
CENTS = {"fp32": 0.1, "fp16": 1.0, "int8": 5.0}
# QEMU takes about a second for each frame of a large network, so those get one board and little audio.
CASES = [("orin-nx", "bundled"), ("agx-orin", "bundled"), ("orin-nx", "upstream"), ("agx-orin", "etri")]
STREAMS = """
import sys, edgepitch, numpy, soundfile
samples, rate = soundfile.read(sys.argv[1])
chunks = numpy.tile([samples, samples / 4], 3)
groups = (edgepitch.Tracker(model, "cpu").streams(len(chunks), rate) for model in sys.argv[2:])
print([[track.frequency.tolist() for track in group.push(chunks)] for group in groups])
"""

pytestmark = pytest.mark.parametrize("jetpack", [JETPACK5, JETPACK6], ids=lambda jetpack: jetpack.name)


@pytest.fixture
def tone(tmp_path):
    return tones.write_tone(tmp_path / "tone.wav", 0.1)


def findings(done):
    return {finding["name"]: finding for finding in json.loads(done.stdout)}


@pytest.mark.parametrize("name", BOARDS)
def test_doctor_finds_all_in_order(jetpack, name, tmp_path):
    done = EmulatedBoard(tmp_path, jetpack, *BOARDS[name]).edgepitch("doctor", "--json")
    output_of(done)
    found = findings(done)
    assert f"Python {jetpack.python}." in found["edgepitch"]["detail"] and "aarch64" in found["edgepitch"]["detail"]
    assert found["onnxruntime"]["detail"].startswith(jetpack.pinned("onnxruntime").partition("==")[2])
    assert found["tracking"]["status"] == "ok" and "neon" in found["kernel"]["detail"]


@pytest.mark.parametrize("precision", CENTS)
@pytest.mark.parametrize(("name", "model"), CASES)
def test_pitch_agrees_with_x86(jetpack, name, model, precision, exported, tone, cli, tmp_path):
    command = ["track", tone, "--model", exported(model)[precision], "--backend", "cpu"]
    on_arm = tones.frequencies(output_of(EmulatedBoard(tmp_path, jetpack, *BOARDS[name]).edgepitch(*command)))
    tones.assert_is_the_tone(on_arm)
    assert np.percentile(tones.cents_apart(on_arm, tones.frequencies(cli(*command).out)), 90) <= CENTS[precision]


def test_the_standalone_files_agree_with_x86_on_several_streams(jetpack, tone, tmp_path):
    files = [PROJECT / "edgepitch" / "bundled" / f"combnet.standalone.{precision}.onnx" for precision in CENTS]
    on_arm = output_of(EmulatedBoard(tmp_path, jetpack, *BOARDS["orin-nx"]).run("-c", STREAMS, tone, *files))
    on_x86 = run(sys.executable, "-c", STREAMS, tone, *files)
    for limit, found, expected in zip(CENTS.values(), np.array(json.loads(on_arm)), np.array(json.loads(on_x86))):
        tones.assert_is_the_tone(found)
        assert np.percentile(tones.cents_apart(found, expected), 90) <= limit


@pytest.mark.parametrize(("name", "model"), CASES[:3])
def test_bench_times_the_files(jetpack, name, model, exported, tmp_path):
    board = EmulatedBoard(tmp_path, jetpack, *BOARDS[name])
    files = list(exported(model).values()) if model == "bundled" else [exported(model)["int8"]]
    models = [] if model == "bundled" else ["--model", *files]
    options = ["--device", "cpu", "--seconds", 0.1, "--baselines", "none", "--json", "-"]
    report = json.loads(output_of(board.edgepitch("bench", *options, *models)))
    assert [row["name"] for row in report["results"]] == [path.stem for path in files] + ["combnet.native (neon)"] * (
        model == "bundled"
    )
    assert all(row["rtf"] > 0 and row["latency"]["calls"] for row in report["results"])


def test_the_server_streams_and_takes_an_upload_on_the_kernel(jetpack, tone, tmp_path):
    board, (samples, rate) = EmulatedBoard(tmp_path, jetpack, *BOARDS["orin-nx"]), soundfile.read(tone, dtype="int16")
    with serving(command=(board.python, "-m", "edgepitch"), env=board.environment, folder=tmp_path) as server:
        assert "neon" in server.log
        assert_frames_of(streamed(server, f"sample_rate={rate}", [samples.tobytes()]), edgepitch.track(samples, rate))
        uploaded = json.loads(server.request("/v1/track", tone.read_bytes())[1])
        assert_frames_of(joined([uploaded]), edgepitch.track(tone))
        assert server.stop() == 0


def test_the_old_pin_aborts_and_edgepitch_refuses_it(jetpack, exported, tone, tmp_path):
    board = EmulatedBoard(tmp_path, jetpack, *BOARDS["orin-nx"], onnxruntime=ABORTING[jetpack])
    bare = board.run("-c", f"import onnxruntime; onnxruntime.InferenceSession({str(exported('bundled')['fp32'])!r})")
    assert bare.returncode == -signal.SIGABRT, "This QEMU does not show the offline cores, so it proves less."
    assert "__n < this->size()" in bare.stderr

    tracked, examined = board.edgepitch("track", tone, "--backend", "cpu"), board.edgepitch("doctor", "--json")
    assert (tracked.returncode, examined.returncode) == (1, 1)
    for told in (tracked.stderr, findings(examined)["onnxruntime"]["remedy"]):
        assert jetpack.pinned("onnxruntime") in told and "nvpmodel" in told


def test_the_old_pin_is_accepted_with_every_core_online(jetpack, tone, tmp_path):
    board = EmulatedBoard(tmp_path, jetpack, 8, 8, onnxruntime=ABORTING[jetpack])
    tones.assert_is_the_tone(tones.frequencies(output_of(board.edgepitch("track", tone, "--backend", "cpu"))))
