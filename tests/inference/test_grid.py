from fractions import Fraction

import numpy as np
import pytest

from edgepitch import EdgepitchError
from edgepitch.description import Framing
from edgepitch.inference.decoding import Estimates
from edgepitch.inference.grid import Regridder, exact_hop
from edgepitch.outputs.voicing import tidy
from tests.tracking.signals import track_of


@pytest.mark.parametrize("hop", [0.01, 256 / 22050, 0.0123456789, np.float32(0.02)])
def test_an_hour_at_another_hop_does_not_drift(hop):
    hop = exact_hop(hop, None, 22050)
    grid = Regridder(Framing(16000, 128, 1024, 512), hop, threshold=0.5)
    seconds = np.arange(grid.end_at(Fraction(3600))) * 0.008
    blocks = np.array_split(100 * 2 ** (seconds / 1000), 777)
    hz = np.concatenate([grid.push(Estimates(block, np.ones(len(block), np.float32))).frequency for block in blocks])
    assert len(hz) == 1 + 3600 // hop
    np.testing.assert_allclose(1000 * np.log2(hz / 100), np.arange(len(hz)) * float(hop), atol=1e-8)


def test_pitch_is_read_in_log_frequency_but_never_across_a_jump_or_a_voicing_edge():
    read = track_of([100, 110, 220, 0, 78]).at([0.005, 0.014, 0.016, 0.024, 0.034, 0.036])
    np.testing.assert_allclose(read.frequency, [np.sqrt(100 * 110), 110, 220, 220, 77, 78])
    assert read.voiced.tolist() == [True, True, True, True, False, True]
    np.testing.assert_allclose(read.confidence, [0.9, 0.9, 0.9, 0.9, 0.1, 0.9])


def test_times_outside_the_track_are_unvoiced():
    read = track_of([100, 110]).at([-1, 0.015, 1])
    assert (read.voiced.tolist(), read.frequency.tolist()) == ([False, True, False], [100, 110, 110])


def test_resizing_keeps_both_ends():
    track = track_of(np.geomspace(100, 200, 11))
    np.testing.assert_allclose(track.resized(37).frequency, np.geomspace(100, 200, 37))
    assert len(track.resized(0)) == len(track_of([]).resized(0)) == 0
    assert track_of([100]).resized(3).frequency.tolist() == [100] * 3


def test_reading_the_impossible_is_refused():
    for read in (lambda: track_of([1]).at([np.nan]), lambda: track_of([1]).resized(-1), lambda: track_of([]).at(0)):
        with pytest.raises(EdgepitchError):
            read()


def tidied(hz, min_voiced=0, min_unvoiced=0, fill_gaps=False):
    track = track_of(hz)
    tidy(track, min_voiced=min_voiced, min_unvoiced=min_unvoiced, fill_gaps=fill_gaps)
    return track.frequency.round(6).tolist(), "".join(map(str, track.voiced.astype(int)))


def test_voiced_runs_shorter_than_the_minimum_go():
    assert tidied([99, 99, 0, 99, 99, 99, 0, 99], min_voiced=0.03)[1] == "00011100"


def test_short_gaps_are_closed_but_not_the_ends():
    assert tidied([0, 100, 0, 400, 0, 0, 400], min_unvoiced=0.02) == ([77, 100, 200, 400, 77, 77, 400], "0111001")


def test_filled_gaps_stay_unvoiced():
    assert tidied([0, 100, 0, 0, 800, 0], fill_gaps=True) == ([100, 100, 200, 400, 800, 800], "010010")
    assert tidied([0, 0], 1, 1, True) == ([100, 100], "00")
    assert tidied([], 1, 1, True) == ([], "")


@pytest.mark.parametrize("times", ["soon", [[0.1], [0.2, 0.3]], {0.1}])
def test_times_that_are_not_numbers_are_refused(times):
    with pytest.raises(EdgepitchError, match="in seconds"):
        track_of([220, 220]).at(times)
