"""Each stream of a group gives what it gives alone."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

import edgepitch
from edgepitch import EdgepitchError, EdgepitchWarning, Tracker
from edgepitch.backends.native.runner import _KernelSession
from edgepitch.backends.ort.cpu import _CpuSession, _FrameWiseSession
from edgepitch.model_files.names import bundled_model
from edgepitch.synthesis import varied_audio
from tests.tracking.signals import assert_same, joined

RELEASED = Path(__file__).parents[1] / "released" / "first"
STANDALONE = bundled_model().with_name("combnet.standalone.fp32.onnx")


def voices(count, rate=16000, seconds=0.7):
    return np.stack([varied_audio(1, rate, seed).samples[-round(seconds * rate) :] for seed in range(count)])


def grouped(group, audio, cuts):
    parts = [*(group.push(chunks) for chunks in np.split(audio, cuts, axis=1)), group.flush()]
    return [joined(stream) for stream in zip(*parts)]


@pytest.fixture
def calls(monkeypatch):
    """The shape of each call of a standalone graph."""
    shapes = []
    for kind in (_KernelSession, _CpuSession):

        def run(self, new, rows=None, run=kind.run):
            shapes.extend([new.shape] * (new.shape[1] % 320 == 0))
            return run(self, new, rows)

        monkeypatch.setattr(kind, "run", run)
    return shapes


@pytest.mark.parametrize(
    ("rate", "options"),
    [(16000, {}), (44100, {"hop": 0.0116}), (8000, {"fmin": 150, "fmax": 400}), (16000, {"refine": True})],
)
def test_any_chunking_gives_each_stream_the_result_of_its_file(tracker, rate, options):
    audio = voices(3, rate) + np.float32([[0], [0.2], [0]])
    cuts = [0, 1, 2, *np.sort(np.random.default_rng(rate).integers(2, audio.shape[1], 30))]
    for found, samples in zip(grouped(tracker.streams(3, rate, **options), audio, cuts), audio):
        assert_same(found, tracker.track(samples, rate, **options))


def test_one_call_serves_128_streams_and_none_hears_another(tracker, calls):
    audio = np.tile(voices(4, seconds=0.3), (32, 1)) * np.geomspace(1e-3, 1, 128, dtype=np.float32)[:, None]
    tracks = grouped(tracker.streams(128, 16000), audio, range(160, audio.shape[1], 160))
    assert {streams for streams, _ in calls} == {128} and sum(samples for _, samples in calls) <= audio.shape[1] + 960
    for row in (0, 61, 127):
        assert_same(tracks[row], tracker.track(audio[row], 16000))


@pytest.mark.filterwarnings("ignore:.*no standalone file")
@pytest.mark.parametrize(
    "model", [None, "combnet.fp16", STANDALONE, RELEASED / "combnet.fp32.onnx", RELEASED / "combnet.pt"]
)
@pytest.mark.parametrize(("rate", "chunk"), [(16000, 160), (16000, 1000), (22050, 333)])
def test_callers_come_and_go_at_any_moment(model, rate, chunk):
    if str(model).endswith(".pt"):
        pytest.importorskip("torch")
    tracker, audio, rng = Tracker(model, threads=1), voices(3, rate), np.random.default_rng(chunk)
    group, starts, parts, finished = tracker.streams(3, rate), [0] * 3, [[], [], []], []
    for start in range(0, audio.shape[1], chunk):
        for row in np.flatnonzero(rng.random(3) < 4 * chunk / rate):
            finished.append((joined([*parts[row], group.reset(row)]), audio[row, starts[row] : start]))
            starts[row], parts[row] = start, []
        for row, part in enumerate(group.push(audio[:, start : start + chunk])):
            parts[row].append(part)
    finished += [(joined([*parts[row], last]), audio[row, starts[row] :]) for row, last in enumerate(group.flush())]
    assert len(finished) > 5
    for found, samples in finished:
        assert_same(found, tracker.track(samples, rate))


@pytest.mark.parametrize(("pushes_before", "shapes"), [(8, {(2, 320)}), (9, {(1, 320)})])
def test_a_new_caller_waits_no_longer_than_the_others(tracker, calls, pushes_before, shapes):
    group, chunks = tracker.streams(2, 16000), voices(2)[:, :160]
    for _ in range(pushes_before):
        group.push(chunks)
    group.reset(1)
    waits = [pushes / 100 - group.push(chunks)[1].time for pushes in range(1, 30)]
    assert np.concatenate(waits).max() == pytest.approx(group.latency)
    assert set(calls[-10:]) == shapes


def test_rows_of_different_types_each_keep_their_own_scale(tracker):
    pcm = (32767 * voices(1)[0]).astype(np.int16)
    group = tracker.streams(2, 16000)
    assert_same(joined([group.push([pcm, np.zeros(len(pcm))])[0], group.flush()[0]]), tracker.track(pcm, 16000))


def test_a_row_with_nan_is_named(tracker):
    with pytest.raises(EdgepitchError, match="NaN or infinite samples in row 2"):
        tracker.streams(4, 16000).push(np.outer([0, 0, np.nan, 0], np.ones(160)))


def test_in_int8_a_stream_in_a_group_and_a_file_in_a_folder_equal_themselves_alone(tmp_path):
    tracker, audio = Tracker("combnet.int8", threads=1), voices(2)
    for row, found in enumerate(grouped(tracker.streams(2, 16000), audio, range(160, audio.shape[1], 160))):
        assert_same(found, tracker.track(audio[row], 16000))
        soundfile.write(tmp_path / f"{row}.wav", audio[row], 16000, "FLOAT")
    for source, target in edgepitch.track_files(tmp_path, tmp_path, format="npz", model="combnet.int8").written.items():
        assert_same(edgepitch.PitchTrack.load(target), tracker.track(source))


def test_a_frame_wise_model_takes_all_streams_in_one_call(monkeypatch, tmp_path):
    toys = pytest.importorskip("tests.exporting.toys")

    from edgepitch.exporting.pipeline import write_fp32

    tracker, audio = Tracker(write_fp32(toys.filter_bank(), tmp_path / "toy.onnx"), threads=1), voices(5, 8000)
    expected, frames, run = [tracker.track(row, 8000) for row in audio], [], _FrameWiseSession.run
    monkeypatch.setattr(
        _FrameWiseSession, "run", lambda self, call, rows=None: frames.append(len(call)) or run(self, call)
    )
    for pair in zip(grouped(tracker.streams(5, 8000), audio, range(80, audio.shape[1], 80)), expected):
        assert_same(*pair)
    assert min(frames) == 5


def test_a_model_that_takes_a_call_for_each_stream_says_so():
    with pytest.warns(EdgepitchWarning, match="--standalone"):
        Tracker(RELEASED / "combnet.fp32.onnx").streams(2, 16000)


@pytest.mark.parametrize("options", [{}, {"viterbi": True}, {"fmax": 300, "hop": 0.007}])
def test_a_standalone_file_by_itself_tracks_files(tracker, options):
    samples = varied_audio(7, 22050, 3).samples
    assert_same(Tracker(STANDALONE).track(samples, 22050, **options), tracker.track(samples, 22050, **options))


def test_short_files_share_calls_and_a_bad_one_harms_no_other(tracker, calls, tmp_path):
    (folder := tmp_path / "in").mkdir()
    for index, (seconds, rate) in enumerate([(0.3, 16000), (0.51, 44100), (0.02, 8000), (3, 8000)]):
        soundfile.write(folder / f"{index}.wav", varied_audio(seconds, rate, index).samples, rate)
    (folder / "bad.wav").write_bytes(b"not audio")
    report = edgepitch.track_files(folder, tmp_path / "out", format="npz", backend="cpu", threads=1, viterbi=True)
    assert list(report.failed) == [folder / "bad.wav"] and max(streams for streams, _ in calls) == 3
    for source, target in report.written.items():
        found, expected = edgepitch.PitchTrack.load(target), tracker.track(source, viterbi=True)
        assert_same(found, expected)
        np.testing.assert_allclose(found.loudness, expected.loudness, atol=0.01)


@pytest.mark.parametrize("chunks", [np.zeros(160), np.zeros((160, 2)), np.full((2, 160), np.nan), [[0.0], [0.0, 1.0]]])
def test_refused_chunks_leave_every_stream_as_it_was(tracker, chunks):
    group, audio = tracker.streams(2, 16000), voices(2)
    first = group.push(audio[:, :1000])
    with pytest.raises(EdgepitchError):
        group.push(chunks)
    assert_same(joined([first[1], grouped(group, audio[:, 1000:], [])[1]]), tracker.track(audio[1], 16000))


def test_misuse_is_named(tracker):
    for count in (0, 2.5, True, 10**6):
        with pytest.raises(EdgepitchError, match="number of streams"):
            tracker.streams(count, 16000)
    group = tracker.streams(2, 16000)
    with pytest.raises(EdgepitchError, match="from 0 to 1"):
        group.reset(2)
    assert [len(track) for track in group.flush() + group.flush()] == [0] * 4
    with pytest.raises(EdgepitchError, match="flushed"):
        group.push(np.zeros((2, 160)))
