import os
import shutil
import sys
import types

import pytest

from edgepitch import EdgepitchError, jetson
from edgepitch.jetson import PowerMonitor, system
from edgepitch.jetson.clocks import parse_show

RAILS = "/sys/bus/i2c/drivers/ina3221"


def reading_from(monitor):
    """tegrastats reports when it pleases, so a short window may hold nothing."""
    for _ in range(500):
        reading = monitor.idle(0.02)
        if reading.samples:
            return reading


def install_jtop(monkeypatch, rails, total, refusal=None):
    class JtopException(Exception):
        pass

    def start():
        if refusal:
            raise JtopException(refusal)

    client = types.SimpleNamespace(
        start=start,
        close=lambda: None,
        is_alive=lambda: True,
        power={"rail": {name: {"power": power, "avg": 1} for name, power in rails.items()}, "tot": {"power": total}},
        cpu={"cpu": [{"online": True, "freq": {"cur": 1_728_000}}, {"online": False}]},
        gpu={"gpu": {"freq": {"cur": 612_000}}},
        temperature={"cpu": {"temp": 48.0}, "cv0": {"temp": -256}},
    )
    monkeypatch.setitem(
        sys.modules, "jtop", types.SimpleNamespace(jtop=lambda interval: client, JtopException=JtopException)
    )


@pytest.mark.parametrize("source", ["sysfs", "tegrastats"])
@pytest.mark.parametrize(("name", "watts", "cpu_mhz"), [("agx-orin", 10.0, 1728), ("orin-nx", 6.0, 1420)])
def test_each_rail_is_counted_once(simulate_board, source, name, watts, cpu_mhz):
    simulate_board(name).lock()
    with PowerMonitor(source, interval=0.01) as monitor:
        reading = reading_from(monitor)
    assert (reading.watts, reading.gpu_mhz, reading.peak_celsius, reading.throttling) == (watts, 612, 51.5, ())
    assert reading.cpu_mhz == pytest.approx(cpu_mhz, abs=1)


def test_a_window_shows_its_own_work(simulate_board):
    board = simulate_board("orin-nx")
    with PowerMonitor(interval=60) as monitor:
        idle = monitor.idle(0)
        with monitor.window() as busy:
            board.set_rails(VDD_IN=9000)
    assert (monitor.source, idle.watts, busy.watts) == ("sysfs", 6, 9)


@pytest.mark.parametrize(
    ("path", "value", "sign"),
    [
        ("/sys/class/hwmon/hwmon5/oc3_event_cnt", 19, "2 over-current events"),
        ("/sys/class/thermal/cooling_device1/cur_state", 1, "thermal throttling"),
        (
            "/sys/class/devfreq/17000000.gpu/cur_freq",
            306_000_000,
            "the GPU averaged 306 MHz although locked at 612 MHz",
        ),
    ],
)
def test_throttling(simulate_board, path, value, sign):
    board = simulate_board("orin-nx")
    board.lock()
    with PowerMonitor(interval=60) as monitor, monitor.window() as reading:
        board.put(path, value)
    assert reading.throttling == (sign,)


def test_low_clocks_are_not_throttling_while_unlocked(simulate_board):
    simulate_board("orin-nx")
    reading = PowerMonitor().idle(0)
    assert (reading.gpu_mhz, reading.throttling) == (306, ())


def test_tegrastats_is_the_fallback_and_is_ended(simulate_board):
    board = simulate_board("orin-nx")
    shutil.rmtree(board.path(RAILS))
    with PowerMonitor(interval=0.01) as monitor:
        assert (monitor.source, reading_from(monitor).watts) == ("tegrastats", 6)
    with pytest.raises(ProcessLookupError):
        os.kill(int(board.get("/simulation/tegrastats.pid")), 0)


@pytest.mark.parametrize(
    ("rails", "total", "watts"),
    [
        ({"VDD_GPU_SOC": 4000, "VDD_CPU_CV": 1000, "VIN_SYS_5V0": 3000, "VDDQ_VDD2_1V8AO": 500}, 8500, 8),
        ({"VDD_CPU_GPU_CV": 1000, "VDD_SOC": 1500}, 5000, 5),
    ],
)
def test_jetson_stats(simulate_board, monkeypatch, rails, total, watts):
    simulate_board(None)
    install_jtop(monkeypatch, rails, total)
    with PowerMonitor() as monitor:
        reading = monitor.idle(0)
    assert monitor.source == "jtop"
    assert (reading.watts, reading.cpu_mhz, reading.gpu_mhz, reading.peak_celsius) == (watts, 1728, 612, 48)


def test_a_mismatched_jetson_stats_costs_only_the_watts(simulate_board, monkeypatch):
    board = simulate_board("orin-nx")
    shutil.rmtree(board.path(RAILS))
    monkeypatch.setenv("EDGEPITCH_SYSROOT", str(board.container()))
    install_jtop(monkeypatch, {}, 0, "Mismatch version")
    with PowerMonitor() as monitor:
        reading = monitor.idle(0)
    assert (monitor.source, reading.watts, reading.peak_celsius) == (None, None, 51.5)
    assert "Mismatch version" in monitor.problem
    with pytest.raises(EdgepitchError, match="same version"):
        PowerMonitor("jtop")


def test_a_sensor_that_answers_eagain_reads_as_nothing():
    ours, theirs = os.pipe()
    os.set_blocking(ours, False)
    assert system.read_number(ours) is None
    os.close(theirs)


def test_thor_s_locked_clocks_and_its_power_are_read(simulate_board):
    """No capture of a whole board exists, so this is an Orin with Thor's names."""
    board = simulate_board("agx-orin", "MAXN")
    board.set_compatible("p4071-0000+p3834-0008", "p3834-0008", "tegra264")
    board.spec["rails"] = {}
    board.set_rails(VDD_GPU=3000, VDD_CPU_SOC_MSS=6000, VIN_SYS_5V0=5000, VIN=21_000)
    assert jetson.identify().device == "agx-thor"
    with jetson.PowerMonitor("sysfs") as monitor:
        assert monitor.watts() == pytest.approx(14, abs=0.1)
    shown = "Online CPUs: 0\ncpu0:  Online=1 Governor=x MinFreq=2601000 MaxFreq=2601000 CurrentFreq=2601000\n"
    shown += "gpu-gpc-0 MinFreq=1575000000 MaxFreq=1575000000 CurrentFreq=1575000000\n"
    assert parse_show(shown).locked and parse_show(shown).gpu_mhz == 1575
