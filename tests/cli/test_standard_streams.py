import io
import json
import os
import subprocess
import sys

import pytest
import soundfile

from edgepitch import EdgepitchError, track_files
from tests.evaluation import corpus
from tests.tracking.signals import tone


@pytest.fixture
def voice(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("voice.wav", tone(220, 0.1), 16000)
    return tmp_path / "voice.wav"


def test_a_dash_is_never_a_folder(cli, voice, monkeypatch):
    with pytest.raises(EdgepitchError, match="Name a folder"):
        track_files(voice, "-")
    voice.with_name("-").mkdir()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(voice.read_bytes())))
    assert len(cli("track", "-").out.splitlines()) == 12


@pytest.mark.parametrize(
    ("stream", "command", "lines"),
    [("stdin", "live -", 1), ("stdout", "track voice.wav", 0), ("stderr", "track voice.wav", 12)],
)
def test_a_closed_stream_is_the_null_device(cli, voice, stream, command, lines):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, stream, None)
        outcome = cli(*command.split())
        getattr(sys, stream).close()
    assert (outcome.code, len(outcome.out.splitlines())) == (0, lines)


def run_into(stdout, *arguments):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    command = [sys.executable, "-m", "edgepitch", *map(str, arguments)]
    return subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, text=True, env=environment)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device that is always full")
@pytest.mark.parametrize("command", ["--version", "models", "track --help", "track voice.wav --backend cpu"])
def test_a_full_disk_gives_one_message_and_a_closed_pipe_none(voice, command):
    with open("/dev/full", "w") as full:
        ran = run_into(full, *command.split())
    assert ran.returncode == 1 and ran.stderr.count("\n") == 1 and "No space left" in ran.stderr
    outlet, inlet = os.pipe()
    os.close(outlet)
    assert run_into(inlet, *command.split()).stderr == ""
    os.close(inlet)


@pytest.mark.skipif(os.name != "posix", reason="needs /dev")
def test_a_report_goes_through_a_link_and_a_track_to_a_device(cli, voice, tmp_path):
    (tmp_path / "link.json").symlink_to("kept/report.json")
    assert cli("eval", corpus.plain(tmp_path / "set"), "--baselines", "none", "--json", "link.json").code == 0
    assert (tmp_path / "link.json").is_symlink() and json.loads((tmp_path / "kept/report.json").read_text())["results"]
    assert cli("track", voice, "-o", os.devnull).code == 0
