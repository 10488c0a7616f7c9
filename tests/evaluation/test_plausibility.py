import re

import numpy as np
import pytest
import soundfile

from edgepitch import EdgepitchWarning
from edgepitch.evaluation.datasets import open_datasets
from edgepitch.synthesis import harmonic_tone
from edgepitch.units import hz_to_midi, midi_to_hz
from tests.tracking.signals import HARMONICS

pytestmark = pytest.mark.filterwarnings("error::edgepitch.EdgepitchWarning")

TIME = np.arange(300) / 100
HZ = np.repeat(np.where([0, 1, 1, 1, 0, 1, 1, 1, 1, 0], midi_to_hz([0, 57, 60, 64, 0, 62, 59, 55, 57, 0]), 0), 30)
MIDI = np.where(HZ > 0, hz_to_midi(HZ), 0)


def opened(folder, time, values, played=HZ):
    hz = played.repeat(160)
    soundfile.write(folder / "a.wav", harmonic_tone(np.maximum(hz, 30), 16000, HARMONICS) * (hz > 0), 16000)
    np.savetxt(folder / "a.csv", np.column_stack((time, values)), delimiter=",", header="time,pitch", comments="")
    return open_datasets([folder])[0].load()


@pytest.mark.parametrize(
    ("time", "values", "complaint"),
    [
        (TIME, HZ * 2, "an octave above"),
        (TIME, HZ / 4, "2 octaves below"),
        (TIME, HZ * 48000 / 44100, "1.5 semitones above.*sample rate"),
        (TIME, MIDI * 100, "unit|hertz"),
        (TIME + 0.08, HZ, "about [789]0 ms later"),
        (TIME - 0.25, HZ, "about 2[456]0 ms earlier"),
        (TIME * 2.75625, HZ, "seconds"),
        (TIME[:150], HZ[:150], "not scored"),
    ],
)
def test_labels_that_plainly_disagree_with_the_audio_draw_a_warning(tmp_path, time, values, complaint):
    with pytest.warns(EdgepitchWarning) as warned:
        opened(tmp_path, time, values)
    assert any(re.search(rf"a\.csv .*({complaint})", str(warning.message)) for warning in warned)


def test_midi_numbers_are_read_as_such_with_a_warning(tmp_path):
    with pytest.warns(EdgepitchWarning, match="read as MIDI"):
        np.testing.assert_allclose(opened(tmp_path, TIME, MIDI).hz, HZ)


@pytest.mark.parametrize("played", [HZ, HZ / 4], ids=["voice", "a bass, whose hertz look like MIDI numbers"])
def test_right_labels_draw_none(tmp_path, played):
    np.testing.assert_allclose(opened(tmp_path, TIME + 0.01, played, played).hz, played)


def test_the_published_sets_draw_none(shared):
    assert len(open_datasets([shared / "layouts" / name for name in ("ptdb-tug", "vocadito", "mdb-stem-synth")])) == 4
