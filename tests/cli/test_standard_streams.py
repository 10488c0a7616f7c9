import io
import sys

import pytest
import soundfile

from edgepitch import EdgepitchError, track_files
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
