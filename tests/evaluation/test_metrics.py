from dataclasses import asdict

import numpy as np
import pytest

from edgepitch.baselines import Contour
from edgepitch.evaluation.metrics import AccuracyCounts, Frames, align, raw_pitch_accuracy
from edgepitch.synthesis import LabelledAudio

pytest.importorskip("mir_eval")


def frames(true_hz, cents_off, voiced, seconds_each=0.01):
    return Frames(
        np.array(true_hz, float), 200 * np.exp2(np.array(cents_off) / 1200), np.array(voiced, bool), seconds_each
    )


def accuracy(*recordings):
    tally = AccuracyCounts()
    for recording in recordings:
        tally.add(recording)
    return tally.accuracy()


def test_every_metric_on_a_case_worked_by_hand():
    case = frames(
        true_hz=[200] * 8 + [0] * 4,
        cents_off=[0, 20, -40, 100, 700, -1180, 5, 1200, 0, 0, 0, 0],
        voiced=[1, 1, 1, 1, 1, 1, 0, 0, 1, 0, 0, 0],
    )
    assert asdict(accuracy(case)) == pytest.approx(
        {
            "rpa_50": 4 / 8,
            "rpa_25": 3 / 8,
            "rpa_10": 2 / 8,
            "rca_50": 6 / 8,
            "rca_25": 5 / 8,
            "rca_10": 3 / 8,
            "mean_cents": (20 + 40 + 100 + 700 + 1180) / 6,
            "gross_errors": 2 / 6,
            "octave_errors": 1 / 6,
            "voicing_recall": 6 / 8,
            "voicing_false_alarms": 1 / 4,
            "voiced_to_unvoiced": 2 / 12,
            "unvoiced_to_voiced": 1 / 12,
            "overall_accuracy": (3 + 3) / 12,
            "pitch_f1": 2 * 3 / (8 + 7),
        }
    )
    assert raw_pitch_accuracy([case]) == pytest.approx(4 / 8)


def test_pooling_weighs_time_rather_than_rows():
    pool = [frames([200] * 10, [0] * 10, [1] * 10, 0.003), frames([200], [500], [1], 0.03)]
    assert accuracy(*pool).rpa_50 == pytest.approx(0.5)
    assert raw_pitch_accuracy(pool) == pytest.approx(0.5)


def test_a_share_of_nothing_is_none():
    result = accuracy(frames([0, 0], [0, 0], [0, 0]))
    assert (result.rpa_50, result.mean_cents, result.voicing_recall, result.pitch_f1) == (None,) * 4
    assert (result.overall_accuracy, result.voicing_false_alarms) == (1, 0)


def test_the_estimate_is_read_at_known_labels_inside_the_audio():
    time = np.array([-0.01, 0.005, 0.012, 0.018, 0.028, 0.2])
    truth = LabelledAudio(np.zeros(30, np.float32), 1000, time, np.array([100, 105, np.nan, 110, 0, 100]))
    estimate = Contour(np.arange(4) / 100, np.array([100, 110.25, 0, 300]), np.array([1, 1, 0, 1], bool))
    aligned = align(truth, estimate)
    assert aligned.true_hz.tolist() == [105, 110, 0]
    assert aligned.hz == pytest.approx([105, 0, 300])
    assert aligned.voiced.tolist() == [True, False, True]
