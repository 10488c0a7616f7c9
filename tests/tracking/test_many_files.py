import os

import numpy as np
import pytest
import soundfile

from edgepitch import EdgepitchError, track_files
from tests.tracking.signals import tone

PITCHES = {"a.wav": 150, "a.flac": 200, "a.wav.aiff": 250, "deep/er/b b.wav": 300, "c.1.wav": 350}


@pytest.fixture
def corpus(tmp_path):
    for name, hz in PITCHES.items():
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(tmp_path / "in" / name, tone(hz, 0.3), 16000)
    return tmp_path / "in"


def pitch_in(path):
    return np.median(np.loadtxt(path, delimiter=",", skiprows=1)[:, 1])


def test_a_folder_is_mirrored_and_no_output_is_shared(corpus, tmp_path):
    report = track_files(corpus, tmp_path / "out", threads=3)
    names = ["a.wav.csv", "a.flac.csv", "a.wav.2.csv", "deep/er/b b.csv", "c.1.csv"]
    assert report.written == {corpus / source: tmp_path / "out" / name for source, name in zip(PITCHES, names)}
    assert [pitch_in(tmp_path / "out" / name) for name in names] == pytest.approx([*PITCHES.values()], rel=0.02)


def test_files_of_one_name_keep_their_folders(corpus, tmp_path):
    soundfile.write(corpus / "deep" / "a.wav", tone(400, 0.3), 16000)
    report = track_files([corpus / "a.wav", corpus / "deep" / "a.wav", corpus / "a.wav"], tmp_path, format="npz")
    assert [*report.written.values()] == [tmp_path / "a.npz", tmp_path / "deep" / "a.npz"]


def test_a_bad_file_stops_no_other_and_resuming_does_only_what_is_left(corpus, tmp_path):
    (corpus / "bad.wav").touch()
    first = track_files([corpus, corpus / "absent.wav"], tmp_path / "out")
    assert len(first.written) == 5 and set(first.failed) == {corpus / "bad.wav", corpus / "absent.wav"}
    assert len([path for path in (tmp_path / "out").rglob("*") if path.is_file()]) == 5
    soundfile.write(corpus / "bad.wav", tone(99, 0.1), 16000)
    os.utime(first.written[corpus / "a.flac"], (0, 0))  # older than its input
    second = track_files(corpus, tmp_path / "out", resume=True)
    assert set(second.written) == {corpus / "bad.wav", corpus / "a.flac"}
    assert len(second.skipped) == 4 and not second.failed


def test_an_input_is_never_overwritten(corpus):
    disguised = (corpus / "a.wav").rename(corpus / "d.csv")
    before = disguised.read_bytes()
    with pytest.raises(EdgepitchError, match="also an input"):
        track_files([disguised, corpus / "a.flac"], corpus)
    assert disguised.read_bytes() == before


def test_what_would_fail_for_every_file_is_one_error(corpus, tmp_path):
    (tmp_path / "empty").mkdir()
    for inputs, output, options, cause in [
        (corpus, "out", {"fmin": 9000}, "No pitch"),
        (corpus, "out", {"format": "cvs"}, "Did you mean 'csv'"),
        (corpus, "in/a.wav", {}, "Name a folder"),
        (tmp_path / "empty", "out", {}, "no recordings"),
    ]:
        with pytest.raises(EdgepitchError, match=cause):
            track_files(inputs, tmp_path / output, **options)
    assert not (tmp_path / "out").exists()
