import numpy as np
import pytest

from edgepitch import EdgepitchError, EdgepitchWarning
from edgepitch.baselines import BASELINES
from edgepitch.evaluation.datasets import open_dataset, open_datasets
from edgepitch.evaluation.metrics import align, raw_pitch_accuracy
from tests.evaluation import corpus

pytestmark = pytest.mark.filterwarnings("error::edgepitch.EdgepitchWarning")

LAYOUTS = [
    (corpus.plain, "a", "a"),
    (corpus.mdb, "Band_Song_STEM_01.RESYN", "Band"),
    (corpus.ptdb, "M03_sx9", "M03"),
    (corpus.mir_1k, "ann_1_02", "ann"),
    (corpus.ikala, "12345_verse", "12345"),
    (corpus.fda, "sb007", "sb"),
    (corpus.vocadito, "vocadito_4", "S9"),
]


@pytest.mark.parametrize(("write", "name", "group"), LAYOUTS)
def test_each_layout_is_recognised_and_its_labels_are_on_time(tmp_path, write, name, group):
    (recording,) = open_dataset(write(tmp_path / "any name"))
    assert (recording.dataset, recording.name, recording.group) == ("any name", name, group)
    audio = recording.load()
    np.testing.assert_allclose(audio.hz, corpus.contour(audio.time), rtol=1e-9)
    assert audio.duration == corpus.SECONDS
    assert not audio.samples[: audio.sample_rate // 20].any(), "the accompaniment was mixed in"


def test_one_folder_may_hold_several_sets(tmp_path):
    for write, *_ in LAYOUTS[1:]:
        write(tmp_path / write.__name__)
    assert {r.dataset for r in open_dataset(tmp_path)} == {"mdb", "ptdb", "mir_1k", "ikala", "fda", "vocadito"}


def test_the_first_label_of_ptdb_is_a_setting(tmp_path):
    (recording,) = open_dataset(corpus.ptdb(tmp_path), ptdb_first_label=0.016)
    np.testing.assert_allclose(recording.load().time[:2], [0.016, 0.026])


@pytest.mark.parametrize("name", ["a.f0.csv", "a_f0.csv", "a.wav.csv", "a.CSV", "a.tsv", "a.f0", "a.txt"])
def test_labels_are_found_beside_the_audio(tmp_path, name):
    corpus.write_audio(tmp_path / "a.wav")
    corpus.write_labels(tmp_path / name, 0, 0.01)
    assert len(open_dataset(tmp_path)[0].load().hz) == 100


def test_a_subfolder_is_a_group(tmp_path):
    recordings = open_dataset(corpus.plain(tmp_path, ["ann/1", "ann/2", "bo/1"]))
    assert [(r.name, r.group) for r in recordings] == [("ann/1", "ann"), ("ann/2", "ann"), ("bo/1", "bo")]


def test_two_formats_of_one_recording_get_two_names(tmp_path):
    corpus.write_audio(corpus.plain(tmp_path) / "a.flac")
    assert [recording.name for recording in open_dataset(tmp_path)] == ["a.flac", "a.wav"]


def test_pooling_counts_each_recording_once_and_keeps_sets_apart(tmp_path):
    first, second = corpus.plain(tmp_path / "x/dev"), corpus.plain(tmp_path / "y/dev")
    assert [recording.dataset for recording in open_datasets([first, second, first])] == ["x/dev", "y/dev"]
    corpus.plain(first, "b")
    assert [recording.dataset for recording in open_datasets(first.glob("*.wav"))] == ["dev", "dev"]


def test_audio_with_no_labels_is_reported(tmp_path):
    corpus.write_audio(tmp_path / "lone.wav")
    with pytest.raises(EdgepitchError, match=r"no labelled audio.*time,frequency"):
        open_dataset(tmp_path)
    with pytest.warns(EdgepitchWarning, match=r"1 audio file.*lone\.wav"):
        assert len(open_dataset(corpus.plain(tmp_path))) == 1
    with pytest.raises(EdgepitchError, match="does not exist"):
        open_dataset(tmp_path / "absent")


@pytest.mark.parametrize(
    "folder",
    ["layouts/mdb-stem-synth", "layouts/ptdb-tug", "layouts/vocadito", "evaluation/fda", "evaluation/mir-1k"],
)
def test_real_labels_fit_their_audio_best_where_they_are_put(shared, folder):
    pytest.importorskip("parselmouth")
    recordings = [recording.load() for recording in open_dataset(shared / folder)[:4]]
    contours = [BASELINES["praat"](audio.samples, audio.sample_rate) for audio in recordings]

    def frames(shift):
        return [align(audio, c._replace(time=c.time + shift)) for audio, c in zip(recordings, contours)]

    def error(shift):
        return np.nanmedian(np.concatenate([f.cents[(f.true_hz > 0) & f.voiced] for f in frames(shift)]))

    assert raw_pitch_accuracy(frames(0)) > 0.7
    assert error(0) < min(error(-0.008), error(0.008))
