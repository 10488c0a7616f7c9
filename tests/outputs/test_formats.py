import json
import os
import re
import sys

import numpy as np
import pytest

from edgepitch import EdgepitchError
from edgepitch.outputs.formats import FORMATS
from edgepitch.outputs.tuner import tuner_line
from tests.tracking.signals import sung, sung_hz, track_of

SHORT = track_of([0, 220.5])
MELODY = track_of(np.repeat([0, 261.63, 440, 0], 25))
VERSION_1 = {
    "a.csv": "time,frequency,confidence,voiced\n0.000000,77.000,0.1000,0\n0.010000,220.500,0.9000,1\n",
    "a.json": (
        '{\n "version": 1,\n "time": [0.000000, 0.010000],\n "frequency": [77.000, 220.500],\n'
        ' "confidence": [0.1000, 0.9000],\n "voiced": [false, true]\n}\n'
    ),
    "a.jsonl": (
        '{"time": 0.000000, "frequency": 77.000, "confidence": 0.1000, "voiced": false}\n'
        '{"time": 0.010000, "frequency": 220.500, "confidence": 0.9000, "voiced": true}\n'
    ),
}


@pytest.mark.parametrize("name", VERSION_1)
def test_text_formats_stay_as_they_are(tmp_path, name):
    SHORT.save(tmp_path / name)
    assert (tmp_path / name).read_text() == VERSION_1[name]


@pytest.mark.parametrize("frames", [0, 9000])
@pytest.mark.parametrize(("name", "load"), [("a.JSON", lambda path: json.loads(path.read_text())), ("a.npz", np.load)])
def test_json_and_npz_read_back(tmp_path, name, load, frames):
    track = track_of(np.linspace(0, 900, frames))
    track.save(tmp_path / name)
    stored = dict(load(tmp_path / name))
    assert stored.pop("version") == 1 and [*stored] == ["time", "frequency", "confidence", "voiced"]
    for field, values in stored.items():
        np.testing.assert_allclose(values, getattr(track, field), atol=1e-3)


@pytest.mark.parametrize("track", [MELODY, track_of([0]), track_of([])])
def test_praat_reads_the_pitch_tier(tmp_path, track):
    parselmouth = pytest.importorskip("parselmouth")
    call = parselmouth.praat.call
    track.save(tmp_path / "a.PitchTier")
    tier = parselmouth.read(str(tmp_path / "a.PitchTier"))
    points = range(1, call(tier, "Get number of points") + 1)
    np.testing.assert_allclose([call(tier, "Get time from index", i) for i in points], track.time[track.voiced])
    np.testing.assert_allclose([call(tier, "Get value at index", i) for i in points], track.frequency[track.voiced])


def test_notes_as_csv(tmp_path):
    MELODY.save(tmp_path / "a.notes.csv")
    assert (tmp_path / "a.notes.csv").read_text().splitlines() == [
        "start,end,midi,note,frequency",
        "0.250000,0.500000,60,C4,261.630",
        "0.500000,0.750000,69,A4,440.000",
    ]


def test_notes_as_midi(tmp_path):
    mido = pytest.importorskip("mido")
    MELODY.save(tmp_path / "a.mid")
    played = [message for message in mido.MidiFile(tmp_path / "a.mid") if not message.is_meta]
    assert [message.type for message in played] == ["note_on", "note_off"] * 2
    assert [message.note for message in played] == [60, 60, 69, 69]
    np.testing.assert_allclose(np.cumsum([message.time for message in played]), [0.25, 0.5, 0.5, 0.75])


def test_the_contour_is_drawn_on_the_spectrograms_lowest_ridge(tmp_path):
    image = pytest.importorskip("matplotlib.image")
    time = np.arange(151) / 100
    hz = sung_hz(time) * ((time > 0.3) & (time < 1.2))
    track_of(hz).save(tmp_path / "both.png", audio=sung(22050), sample_rate=22050)
    pixels = image.imread(tmp_path / "both.png")[:460]
    rows, columns = np.nonzero((pixels[..., 0] > 0.85) & (pixels[..., 1] < 0.3))
    assert len(rows) > 1000
    assert np.median(pixels[rows + 4, columns, 1]) < 0.35 and np.median(pixels[rows + 60, columns, 1]) > 0.65


@pytest.mark.parametrize("name", ["png", "svg", "midi", "notes"])
def test_empty_audio_can_be_saved(tmp_path, name):
    if FORMATS[name].needs:
        pytest.importorskip(FORMATS[name].needs[0])
    track_of([]).save(tmp_path / "a", format=name, audio=[], sample_rate=16000)
    assert (tmp_path / "a").read_bytes().startswith((b"\x89PNG", b"<?xml", b"MThd", b"start"))


def test_a_failed_save_loses_nothing(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    (tmp_path / "a.png").write_text("earlier")
    with pytest.raises(EdgepitchError, match="absent"):
        SHORT.save(tmp_path / "a.png", audio=tmp_path / "absent.wav")
    with pytest.raises(EdgepitchError, match=r"\.PitchTier"):
        SHORT.save(tmp_path / "a.txt")
    monkeypatch.setitem(sys.modules, "mido", None)
    with pytest.raises(EdgepitchError, match=r"pip install.*midi"):
        SHORT.save(tmp_path / "a.mid")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes here")
def test_a_pipe_is_written_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "a.csv")
    with open(os.open(tmp_path / "a.csv", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        SHORT.save(tmp_path / "a.csv")
        assert pipe.read() == VERSION_1["a.csv"]


def test_the_tuner_shows_note_cents_and_confidence():
    voiced, silent = (re.sub(r"\x1b\[[\d;]*m", "", tuner_line(445.1, 0.93, flag, 58)) for flag in (True, False))
    assert voiced == "  A4 [-----|-#---] +20 cents    445.1 Hz  confidence 0.93"
    assert silent == "     [-----|-----]                        confidence 0.93"


def test_an_open_file_is_refused_as_an_output():
    with pytest.raises(EdgepitchError, match="Give its path"):
        SHORT.save(sys.stdout, format="csv")
