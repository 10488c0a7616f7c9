import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import edgepitch
from edgepitch import EdgepitchError, PitchTrack
from tests.mutations import refusals, with_bytes_changed, with_one_field_changed
from tests.tracking.signals import assert_same, sung

RELEASED = Path(__file__).parents[1] / "released" / "first"


@pytest.fixture(scope="module")
def track():
    return edgepitch.track(sung(), 16000)


@pytest.mark.parametrize("name", ["a.json", "a.npz"])
def test_a_saved_track_loads_with_its_loudness(track, tmp_path, name):
    track.save(tmp_path / name)
    loaded = PitchTrack.load(tmp_path / name)
    np.testing.assert_allclose(loaded.time, track.time, atol=1e-6)
    assert_same(dataclasses.replace(loaded, time=track.time), track)
    np.testing.assert_allclose(loaded.loudness, track.loudness, atol=0.006)
    assert [note.midi for note in loaded.notes()] == [note.midi for note in track.notes()] != []


@pytest.mark.parametrize("name", ["track.json", "track.npz"])
def test_a_released_track_has_no_loudness_and_still_gives_notes(name):
    track = PitchTrack.load(RELEASED / name)
    assert len(track) == 101 and track.loudness is None and track.notes()


@pytest.mark.parametrize("protocol", [0, pickle.HIGHEST_PROTOCOL])
def test_loudness_survives_pickling(track, protocol):
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(track, protocol)).loudness, track.loudness)


def test_a_program_that_knows_only_four_arrays_still_works(track, tmp_path):
    cut = edgepitch.track(sung(), 16000)
    cut.time, cut.frequency, cut.confidence, cut.voiced = (array[:100] for array in dataclasses.astuple(track))
    assert [*vars(track)] == ["time", "frequency", "confidence", "voiced"]
    cut.save(tmp_path / "cut.npz")
    assert len(PitchTrack.load(tmp_path / "cut.npz")) == 100 and cut.notes() and len(cut.resized(7)) == 7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"frequency": [220, 0]}, r"frequency\[1\] is 0"),
        ({"confidence": [1]}, "confidence has 1 values for 2 times"),
        ({"voiced": ["yes", "no"]}, "voiced is not a list of numbers"),
        ({"version": 2}, "Upgrade"),
    ],
)
def test_a_fault_is_named(tmp_path, change, message):
    stored = {"version": 1, "time": [0, 1], "frequency": [220, 220], "confidence": [1, 1], "voiced": [1, 1], **change}
    (tmp_path / "a.json").write_text(json.dumps(stored))
    np.savez(tmp_path / "a.npz", **stored)
    for name in ("a.json", "a.npz"):
        with pytest.raises(EdgepitchError, match=message):
            PitchTrack.load(tmp_path / name)


def test_a_changed_file_gives_notes_or_a_refusal(track, tmp_path):
    def read(data):
        (tmp_path / "changed").write_bytes(data)
        PitchTrack.load(tmp_path / "changed").notes()

    short = track.at(track.time[30:45])
    short.save(tmp_path / "a.json")
    short.save(tmp_path / "a.npz")
    changed = with_one_field_changed(json.loads((tmp_path / "a.json").read_text()))
    assert refusals(read, (json.dumps(stored).encode() for stored in changed)) > 200
    assert refusals(read, with_bytes_changed((tmp_path / "a.npz").read_bytes(), 300)) > 100


@pytest.mark.parametrize(
    ("name", "resave"),
    [
        ("a.csv", lambda text: text),
        ("a.jsonl", lambda text: text),
        ("a.csv", lambda text: "\ufeff" + text.replace(",", ";").replace(".", ",").replace("\n", "\r\n")),
        ("a.csv", lambda text: "".join(f"{row or ''},{line}\n" for row, line in enumerate(text.title().split()))),
    ],
    ids=["csv", "jsonl", "spreadsheet", "pandas"],
)
def test_a_table_of_frames_loads(track, tmp_path, name, resave):
    track.save(path := tmp_path / name)
    path.write_bytes(resave(path.read_text()).encode())
    assert_same(dataclasses.replace(PitchTrack.load(path), time=track.time), track)


@pytest.mark.parametrize(
    ("name", "words"), [("a.mid", "MIDI notes"), ("a.notes.csv", "notes"), ("a.PitchTier", "points")]
)
def test_a_format_that_lacks_the_frames_is_named(track, tmp_path, name, words):
    track.save(tmp_path / name)
    with pytest.raises(EdgepitchError, match=f"{words}.*save it as CSV"):
        PitchTrack.load(tmp_path / name)


def test_a_damaged_row_is_never_passed_over(tmp_path):
    (tmp_path / "a.csv").write_text("time,frequency,confidence,voiced,remark\n#REF!,220,1,1,x\n0.01,220,1,1,y\n")
    with pytest.raises(EdgepitchError, match="#ref!"):
        PitchTrack.load(tmp_path / "a.csv")
