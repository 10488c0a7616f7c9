import contextlib
import csv
import io
import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pytest

from tests.tracking.microphone import SimulatedSoundDevice
from tests.tracking.signals import tone

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and terminals")
PCM = (tone(440, 0.5) * 32767).astype("<i2").tobytes()


@contextlib.contextmanager
def running(*arguments, stdout=subprocess.PIPE):
    """The command, with half a second of A4 on a standard input that stays open."""
    command = [sys.executable, "-m", "edgepitch", "live", *arguments]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    pipes = {"stdin": subprocess.PIPE, "stdout": stdout, "stderr": subprocess.PIPE}
    # A shell's background jobs inherit an ignored Ctrl-C.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, bufsize=0, env=environment, **pipes) as process:
        signal.signal(signal.SIGINT, previous)
        process.stdin.write(PCM)
        yield process
        assert process.wait(60) == 0
        assert [line.split()[0] for line in process.stderr] == [b"Running", b"Listening"]


def test_rows_come_at_once_and_ctrl_c_ends_it_quietly():
    with running() as process:
        rows = [process.stdout.readline().decode() for _ in range(46)]
        assert rows[0] == "time,frequency,confidence,voiced\n"
        assert [*map(float, rows[-1].split(","))] == pytest.approx([0.44, 440, 1, 1], rel=0.02, abs=0.5)
        process.send_signal(signal.SIGINT)


def test_json_lines_and_a_closed_pipe_ends_it_quietly():
    with running("-", "--format", "jsonl") as process:
        frame = [json.loads(process.stdout.readline()) for _ in range(20)][-1]
        assert frame["time"] == 0.19 and frame["voiced"] is True
        process.stdout.close()
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(PCM)


def test_a_terminal_gets_the_tuner_and_its_cursor_back():
    screen, terminal = os.openpty()
    with running(stdout=terminal) as process:
        process.stdin.close()
    shown = os.read(screen, 4096)
    os.close(screen)
    os.close(terminal)
    assert b"A4" in shown and b" +0 cents    440.0 Hz" in shown and shown.endswith(b"\x1b[?25h\r\n")


@pytest.mark.parametrize(("failure", "needs_pip"), [("OSError('no PortAudio')", False), ("ImportError()", True)])
def test_a_missing_library_is_told_from_a_missing_package(cli, monkeypatch, tmp_path, failure, needs_pip):
    (tmp_path / "sounddevice.py").write_text(f"raise {failure}")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "sounddevice", raising=False)
    message = cli("live").err
    assert "libportaudio2" in message and ("pip install" in message) == needs_pip


def test_a_microphone_by_number(cli, monkeypatch):
    SimulatedSoundDevice(monkeypatch, tone(440, 0.5, 48000), 48000, overflow_at=3)
    outcome = cli("live", "--microphone", 1)
    assert "USB Mic at 48000 Hz" in outcome.err and "warning: Overrun" in outcome.err
    assert len(outcome.out.splitlines()) > 40


@pytest.mark.parametrize("format", ["csv", "jsonl", "tuner"])
def test_each_channel_is_followed_separately(cli, monkeypatch, format):
    pcm = (np.stack((tone(220, 0.4), tone(330, 0.4)), axis=1) * 32767).astype("<i2").tobytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(pcm)))
    out = cli("live", "-", "--channels", 2, "--each-channel", "--format", format).out
    if format == "tuner":
        assert re.search("A3.*\n.*E4", out)
        return
    rows = list(csv.DictReader(io.StringIO(out)) if format == "csv" else map(json.loads, out.splitlines()))
    assert [(round(float(row["time"]) * 100), int(row["channel"])) for row in rows] == list(np.ndindex(41, 2))
    assert [float(row["frequency"]) for row in rows[40:42]] == pytest.approx([220, 330], abs=1)


def test_one_channel_and_each_channel_are_not_both_taken(cli):
    assert "Give one of the two" in cli("live", "-", "--each-channel", "--channel", 0).err


@pytest.mark.parametrize(
    ("dtype", "encoding", "told"),
    [("<f4", "s16le", "encoding f32le"), ("<f4", "s32le", "encoding f32le"), ("<i2", "f32le", "Check the encoding")],
)
def test_the_wrong_encoding_is_pointed_out(cli, monkeypatch, recwarn, dtype, encoding, told):
    samples = np.append(np.zeros(40_000), tone(220, 0.2)) * (32767 if dtype == "<i2" else 1)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(samples.astype(dtype).tobytes())))
    assert told in cli("live", "-", "--encoding", encoding).err + "".join(str(each.message) for each in recwarn)
