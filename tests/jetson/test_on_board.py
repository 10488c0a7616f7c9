"""The whole path on a real board. What each test records goes into the report."""

import contextlib
import dataclasses
import json
import signal
import subprocess
import sys

import numpy as np
import pytest

import edgepitch
from edgepitch import jetson
from edgepitch.jetson.system import find_tool, read, run_tool, system_path
from edgepitch.synthesis import varied_audio

pytestmark = [pytest.mark.jetson, pytest.mark.filterwarnings("ignore::edgepitch.EdgepitchWarning")]


@pytest.fixture
def as_root():
    if not run_tool("jetson_clocks", "--show").ok:
        pytest.skip("locking needs root, on the host")


def settings():
    return dataclasses.replace(jetson.current_clocks(), memory_mhz=None)  # That one moves by itself.


def test_the_board_is_identified(record_property):
    for path in ("/proc/device-tree/compatible", "/etc/nv_tegra_release", "/etc/nvpmodel.conf"):
        record_property(path, read(system_path(path)))
    for command in ("nvpmodel -q", "jetson_clocks --show"):
        record_property(command, run_tool(*command.split()).output)
    board, clocks = jetson.identify(), jetson.current_clocks()
    assert board.device and board.release and board.sm_count
    assert clocks.cpu_mhz and clocks.gpu_mhz


def test_doctor_finds_no_problem(record_property):
    diagnosis = edgepitch.doctor()
    record_property("doctor", str(diagnosis).splitlines())
    assert diagnosis.healthy


def test_the_clocks_lock_and_are_restored(as_root, record_property):
    before = settings()
    with edgepitch.locked_clocks() as clocks:
        record_property("clocks", dataclasses.asdict(clocks))
        assert clocks.locked and jetson.clocks.sysfs_clocks().locked
    assert settings() == before


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL], ids=["terminated", "killed"])
def test_a_stopped_run_is_restored(as_root, stop):
    before = settings()
    hold = "import edgepitch\nwith edgepitch.locked_clocks() as clocks: print(clocks.locked, flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", hold], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        assert child.stdout.readline() == b"True\n"
        child.send_signal(stop)
        child.wait()
    assert settings() == before


def test_the_sensor_sources_agree(record_property):
    watts = []
    for source in ("sysfs", "tegrastats", "jtop"):
        try:
            monitor = jetson.PowerMonitor(source)
        except edgepitch.EdgepitchError as error:
            record_property(source, str(error))
            assert source == "jtop" or (source == "tegrastats" and not find_tool(source))
            continue
        with monitor:
            reading = monitor.idle(2)
        record_property(source, dataclasses.asdict(reading))
        assert 1 < reading.watts < 80 and 0 < reading.peak_celsius < 110
        watts.append(reading.watts)
    assert max(watts) < 1.3 * min(watts)


@pytest.mark.parametrize("precision", ["fp16", "int8"])
def test_an_engine_tracks_as_the_cpu_does(precision, record_property):
    audio = varied_audio(5, 16_000, 0)
    tracks = []
    for model, backend in (("combnet", "cpu"), (f"combnet.{precision}", "tensorrt")):
        with contextlib.closing(edgepitch.Tracker(model, backend)) as tracker:
            tracks.append(tracker.track(audio.samples, audio.sample_rate))
    cpu, gpu = tracks
    cents = np.percentile(1200 * np.abs(np.log2(gpu.frequency / cpu.frequency))[cpu.voiced], 95)
    record_property("cents_p95", float(cents))
    assert cents < 25 and np.mean(gpu.voiced == cpu.voiced) > 0.95


def test_bench(record_property):
    before = settings()
    report = edgepitch.bench(device=jetson.identify().device)
    record_property("bench", json.loads(report.to_json()))
    on_gpu = [result for result in report.results if result.processor == "gpu"]
    assert {result.precision for result in on_gpu} == {"fp16", "int8"}
    assert all(result.rtf > 0 and result.power for result in on_gpu)
    assert settings() == before
