import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
import soundfile

import edgepitch
from edgepitch import EdgepitchError, EdgepitchWarning, Tracker
from edgepitch.inference.stopwatch import Stopwatch
from edgepitch.tracking.options import Options
from edgepitch.tracking.recordings import track_recording
from edgepitch.tracking.tracker import backend_of
from edgepitch.units import cents_between
from tests.tracking.signals import agreement, assert_same, sung, sung_hz, tone


def assert_well_formed(track, frames, hop):
    np.testing.assert_array_equal(track.time, np.arange(frames) * hop)
    assert len(track) == len(track.frequency) == len(track.confidence) == len(track.voiced) == frames
    assert (track.frequency.dtype, track.confidence.dtype, track.voiced.dtype) == (np.float64, np.float32, bool)
    assert (np.isfinite(track.frequency) & (track.frequency > 0)).all()
    assert ((track.confidence >= 0) & (track.confidence <= 1)).all()


@pytest.mark.parametrize(
    ("hz", "bounds"),
    [(736, {"fmax": 100}), (736, {"fmax": 500}), (420, {"fmax": 400}), (50, {"fmin": 75}), (150, {"fmin": 200})],
)
def test_a_tone_outside_the_bounds_is_unvoiced_in_a_file_and_a_stream(tracker, hz, bounds):
    assert tracker.track(tone(hz, 1), 16000).voiced[10:90].all()
    assert not tracker.track(tone(hz, 1), 16000, **bounds).voiced[10:90].any()
    assert not tracker.stream(16000, **bounds).push(tone(hz, 1)).voiced[10:90].any()


def test_bounds_mend_an_octave_error(tracker):
    """As the odd harmonics fade, the network goes up an octave. A ceiling keeps it on the true pitch for longer."""
    even, odd = tone(220, 3), tone(110, 3) * np.geomspace(0.3, 0.001, 48000)
    free, bounded = (tracker.track(even + odd, 16000, fmax=fmax) for fmax in (None, 160))
    right = [(track.voiced & (np.abs(track.frequency - 110) < 3)).sum() for track in (free, bounded)]
    assert right[1] > right[0] + 10


@pytest.mark.parametrize(("rate", "hop"), [(16000, 0.01), (22050, 256 / 22050), (44100, 0.001), (8000, 0.07)])
def test_frames_follow_a_known_contour_on_any_grid(rate, hop):
    track = edgepitch.track(sung(rate), rate, hop=hop)
    inside = (track.time > 0.3) & (track.time < 1.2)
    assert track.voiced[inside].all() and not track.voiced[(track.time < 0.14) | (track.time > 1.4)].any()
    assert np.median(np.abs(cents_between(track.frequency, sung_hz(track.time))[inside])) < 8


@pytest.mark.parametrize("rate", [16000, 22050])
@pytest.mark.parametrize("hop", ["1/100", "3/1000", "7/100", "256/22050"])
@pytest.mark.parametrize("length", [0, 1, 159, 160, 441, 703, 705, 3360, 4640])
def test_the_number_of_frames_is_exact(tracker, length, hop, rate):
    hop = Fraction(hop)
    frames = 1 + math.floor(Fraction(length, rate) / hop) if length else 0
    assert_well_formed(tracker.track(tone(220, 0.3, rate)[:length], rate, hop=float(hop)), frames, float(hop))


def test_a_hop_in_samples_matches_mel_frames(tracker):
    track = tracker.track(sung(22050), 22050, hop_samples=256)
    assert_well_formed(track, 1 + len(sung(22050)) // 256, 256 / 22050)
    assert_same(track, tracker.track(sung(22050), 22050, hop=256 / 22050), cents=0)


@pytest.mark.parametrize("name", ["mf-pam-s", "fcnf0", "harmof0"])
def test_other_networks_get_the_same_grid_and_a_warning_if_untrained(name):
    pytest.importorskip("torch")
    with pytest.warns(EdgepitchWarning, match="untrained"):
        tracker = Tracker(name)
    assert tracker.backend == "pytorch"
    for length, frames in ((0, 0), (1, 1), (882, 5), (1100, 5)):
        assert_well_formed(tracker.track(tone(220, 0.1, 22050)[:length], 22050), frames, 0.01)


@pytest.mark.parametrize("options", [{}, {"hop": 0.003}, {"viterbi": True}, {"fill_gaps": True, "min_unvoiced": 0.1}])
def test_fmin_and_fmax_hold_on_every_frame(tracker, options):
    track = tracker.track(sung(), 16000, fmin=200, fmax=215, **options)
    assert track.frequency.min() >= 200 and track.frequency.max() <= 215


def test_voicing_options(tracker, clean):
    assert tracker.track(sung(), 16000, threshold=0).voiced.all()
    assert not tracker.track(sung(), 16000, min_voiced=1.4).voiced.any()
    filled = tracker.track(sung(), 16000, fill_gaps=True)
    np.testing.assert_array_equal(filled.voiced, clean.voiced)
    assert filled.frequency[0] == pytest.approx(clean.frequency[clean.voiced][0])


def test_viterbi_agrees_on_a_clean_line(tracker, clean):
    smoothed = tracker.track(sung(), 16000, viterbi=True)
    assert len(smoothed) == len(clean) and agreement(smoothed, clean) > 0.98


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"fmin": 500, "fmax": 100}, r"fmin=\d+ and fmax=\d+ do"),
        ({"fmin": 9000}, r"fmin=\d+ and fmax=\d+ do"),
        ({"fmin": float("nan")}, "in hertz"),
        *(({"hop": hop}, "0.0001 to 10") for hop in (0, -1, 1e-9, 256, float("nan"), "0.01")),
        ({"hop_samples": 0}, "whole number from 1"),
        ({"hop": 0.02, "hop_samples": 256}, "one of them"),
        ({"threshold": 2}, "0 to 1"),
        ({"min_voiced": -1}, "in seconds"),
    ],
)
def test_impossible_options_are_refused_with_what_works(tracker, options, remedy):
    with pytest.raises(EdgepitchError, match=remedy):
        tracker.track(sung(), 16000, **options)


def test_a_file_of_several_blocks_gives_what_its_samples_give(tracker, tmp_path):
    samples = np.tile(sung(22050), 8)
    soundfile.write(tmp_path / "a.wav", samples, 22050, "FLOAT")
    track = tracker.track(tmp_path / "a.wav")
    assert_same(track, tracker.track(samples, 22050), cents=0)
    assert np.abs(cents_between(track.frequency[930:1020], track.frequency[180:270])).max() < 2


def test_the_same_input_gives_the_same_output_on_any_thread(tracker, clean):
    with ThreadPoolExecutor(4) as pool:
        for track in pool.map(lambda _: tracker.track(sung(), 16000), range(8)):
            assert_same(track, clean, cents=0)


def test_a_tracker_and_its_track_can_be_pickled(tracker, clean):
    assert_same(pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(tracker)).track(sung(), 16000))), clean, cents=0)


def test_a_tracker_runs_on_a_dask_cluster(tracker, clean, tmp_path):
    distributed = pytest.importorskip("distributed")
    soundfile.write(tmp_path / "a.wav", sung(), 16000, "FLOAT")
    with distributed.Client(n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        tracks = client.gather(client.map(tracker.track, [tmp_path / "a.wav"] * 2))
    assert_same(tracks[1], clean, cents=0)


def test_a_closed_tracker_says_so():
    with Tracker() as tracker:
        tracker.close()
    with pytest.raises(EdgepitchError, match="closed"):
        tracker.track(sung(), 16000)


def test_a_stopwatch_is_given_every_stage(tracker, clean):
    stopwatch = Stopwatch()
    assert_same(track_recording(backend_of(Tracker(backend="cpu")), sung(), 16000, Options(), stopwatch), clean)
    assert set(stopwatch.seconds) == {"load", "front end", "network", "decode"}
