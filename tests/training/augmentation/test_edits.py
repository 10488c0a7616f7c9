import numpy as np
import pytest

from edgepitch.synthesis.contours import CONTROL_RATE
from edgepitch.training.augmentation.edits import _articulation, with_gain_change


@pytest.mark.parametrize("seed", range(10))
def test_a_held_note_ends_in_a_dip_of_5_to_36_db(seed):
    hz = np.repeat([220.0, 330.0], int(0.3 * CONTROL_RATE))
    gains_db = 20 * np.log10(_articulation(np.random.default_rng(seed), hz))
    assert -36 <= gains_db.min() <= gains_db[: len(hz) // 2].min() <= -5
    assert gains_db.max() == gains_db[0] == 0


def test_syllables_too_short_to_be_held_get_no_dip():
    hz = np.tile(np.repeat([120.0, 0.0], int(0.2 * CONTROL_RATE)), 10)
    assert (_articulation(np.random.default_rng(0), hz) == 1).all()


@pytest.mark.parametrize("seed", range(10))
def test_a_gain_change_turns_the_rest_of_the_scene_one_way(seed):
    gains_db = 20 * np.log10(with_gain_change(np.random.default_rng(seed), np.ones(16000, np.float32)))
    assert gains_db[0] == 0
    assert -26 <= gains_db[-1] <= 12 and gains_db[-1] != 0
    assert (np.diff(gains_db) * np.sign(gains_db[-1]) > -1e-4).all()
