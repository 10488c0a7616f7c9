import numpy as np
import pytest
import soundfile

from edgepitch import EdgepitchError
from edgepitch.evaluation.datasets import open_dataset
from edgepitch.evaluation.rooms import Rooms
from tests.evaluation import corpus


@pytest.fixture
def recording(tmp_path):
    return open_dataset(corpus.plain(tmp_path / "set"))[0]


@pytest.mark.parametrize("rate", [16000, 48000])
def test_a_room_adds_its_echo_and_not_the_time_of_flight(tmp_path, recording, rate):
    soundfile.write(tmp_path / "room.wav", np.bincount([rate // 50, rate // 10], [0.8, 0.4], rate), rate)
    clean = recording.load()
    expected = clean.samples + 0.5 * np.pad(clean.samples, (1280, 0))[:16000]
    expected *= np.abs(clean.samples).max() / np.abs(expected).max()
    np.testing.assert_allclose(Rooms(tmp_path / "room.wav", 0).play(recording, clean), expected, atol=0.02)


def test_the_seed_chooses_the_room(tmp_path, recording):
    (tmp_path / "rooms").mkdir()
    for delay in (100, 200, 300):
        soundfile.write(tmp_path / "rooms" / f"{delay}.wav", np.bincount([0, delay], [0.8, 0.4]), 16000)
    heard = [Rooms(tmp_path / "rooms", seed % 12).play(recording, recording.load()).tobytes() for seed in range(24)]
    assert heard[:12] == heard[12:] and len(set(heard)) == 3


def test_what_is_no_room_is_refused(tmp_path, recording):
    with pytest.raises(EdgepitchError, match="folder of impulse responses"):
        Rooms(tmp_path / "absent", 0)
    soundfile.write(tmp_path / "hush.wav", np.zeros(100), 16000)
    with pytest.raises(EdgepitchError, match=r"hush\.wav is silent"):
        Rooms(tmp_path / "hush.wav", 0).play(recording, recording.load())
