import numpy as np
import pytest

from edgepitch.units import midi_to_hz
from tests.tracking.signals import track_of


def notes_of(midi, hop=0.01):
    midi = np.asarray(midi, float)
    return track_of(np.where(midi > 0, midi_to_hz(midi), 0), hop).notes()


@pytest.mark.parametrize("hop", [0.005, 0.01, 0.02])
def test_a_melody_with_legato_steps_and_a_repeated_note(hop):
    notes = notes_of(np.repeat([0, 60, 61, 60, 67, 0, 67], round(0.2 / hop)), hop)
    expected = [(0.2, 0.4, 60), (0.4, 0.6, 61), (0.6, 0.8, 60), (0.8, 1.0, 67), (1.2, 1.4, 67)]
    np.testing.assert_allclose([note[:3] for note in notes], expected)


@pytest.mark.parametrize("centre", [69, 69.45])
@pytest.mark.parametrize("semitones", [0.3, 1.0])
def test_vibrato_is_one_note_even_between_two_keys(centre, semitones):
    (note,) = notes_of(centre + semitones * np.sin(2 * np.pi * 5.5 * np.arange(200) / 100))
    assert note.midi == 69 and note.frequency == pytest.approx(midi_to_hz(centre), rel=0.003)


def test_blips_and_brief_octave_errors_are_not_notes():
    assert [note.midi for note in notes_of([80, 80, 0, *[57] * 20, 69, 69, *[57] * 20])] == [57]
    assert notes_of([]) == notes_of([0, 0]) == []
