"""``edgepitch live`` through real PortAudio, from a private PulseAudio server that plays a known tone."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np

from tests.rehearsal import tones
from tests.rehearsal.provisions import attempt, run
from tests.serving.running import joined, serving

FRAMES = 300


@contextlib.contextmanager
def running(*command, **options):
    with subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def sound_server(folder):
    """Yield an environment in which the default microphone hears whatever is played."""
    socket = folder / "socket"
    (folder / ".asoundrc").write_text("pcm.!default { type pulse }\nctl.!default { type pulse }\n")
    environment = {
        **os.environ,
        **dict.fromkeys(("HOME", "XDG_RUNTIME_DIR", "XDG_CONFIG_HOME"), str(folder)),
        "PULSE_SERVER": f"unix:{socket}",
        "DBUS_SESSION_BUS_ADDRESS": "disabled:",
    }
    modules = [f"--load=module-native-protocol-unix socket={socket} auth-anonymous=1", "--load=module-null-sink"]
    with running("pulseaudio", "-n", "--exit-idle-time=-1", *modules, env=environment, stderr=subprocess.DEVNULL):
        for _ in range(100):
            if "null.monitor" in attempt("pactl", "list", "short", "sources", env=environment).stdout:
                break
            time.sleep(0.1)
        run("pactl", "set-default-source", "null.monitor", env=environment)
        yield environment


def test_live_hears_the_tone_until_ctrl_c(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")  # a socket's path must be short
    tone, pipes = tones.write_tone(folder / "tone.wav", 120), {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with contextlib.ExitStack() as stack:
        environment = stack.enter_context(sound_server(folder))
        stack.enter_context(running("paplay", "--latency-msec=100", tone, env=environment))
        live = stack.enter_context(running(sys.executable, "-m", "edgepitch", "live", env=environment, **pipes))
        csv = "".join(live.stdout.readline() for _ in range(1 + FRAMES))
        live.send_signal(signal.SIGINT)
        told = live.communicate(timeout=30)[1]
    assert live.returncode == 0 and "Listening to default" in told, told
    frequency = tones.frequencies(csv)
    assert len(frequency) == FRAMES and np.mean(tones.cents_apart(frequency, tones.HZ) < 10) > 0.8


def test_the_server_broadcasts_the_tone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    tone = tones.write_tone(folder / "tone.wav", 120)
    with sound_server(folder) as environment, running("paplay", "--latency-msec=100", tone, env=environment):
        with serving("--microphone", env=environment) as server, server.socket("/v1/microphone") as listener:
            frequency = joined([json.loads(listener.recv(60)) for _ in range(FRAMES // 2)])["frequency"]
        assert server.process.returncode == 0 and np.mean(tones.cents_apart(frequency, tones.HZ) < 10) > 0.8
