import numpy as np
import pytest
import soundfile

from edgepitch import EdgepitchError
from edgepitch.synthesis import harmonic_tone
from edgepitch.training.corpus.cache import labelled_audio, unlabelled_recordings
from edgepitch.training.corpus.named_notes import key_in, named_note
from edgepitch.training.recipe import Source
from edgepitch.units import cents_between, hz_to_midi, midi_to_hz

RATE = 16000
SERIES = 0.2 / np.arange(1, 9)


@pytest.mark.parametrize(
    ("name", "key"),
    [("piano_A0", 21), ("Cs4", 61), ("harp C#4", 61), ("oboe-Db4", 61), ("cello_F2_v2", 41), ("CAB3", None)],
)
def test_a_key_is_read_from_a_name(name, key):
    assert key_in(name) == key


@pytest.mark.parametrize("key", [21, 33, 60, 96, 108])
def test_a_mistuned_note_is_labelled_with_its_own_pitch_from_its_attack(key):
    hz = midi_to_hz(key + 0.3)
    note = named_note(np.pad(harmonic_tone(np.full(RATE, hz), RATE, SERIES), RATE // 4), key)
    assert np.abs(cents_between(np.median(note.hz), hz)) < 6
    assert np.abs(note.samples[:40]).max() > 0.01 and 0.9 < note.duration < 1.15


@pytest.mark.parametrize("semitones", [12, 3, -12])
def test_a_note_that_is_not_what_its_name_says_is_left_out(semitones):
    assert named_note(harmonic_tone(np.full(RATE, midi_to_hz(57 + semitones)), RATE, SERIES), 57) is None


def test_a_file_that_names_no_key_is_refused(tmp_path):
    soundfile.write(tmp_path / "piano.wav", np.zeros(RATE), RATE)
    with pytest.raises(EdgepitchError, match="piano_Cs4"):
        labelled_audio(unlabelled_recordings(tmp_path)[0], Source("named-notes", folders=["."]), [])


@pytest.mark.parametrize(("bounds", "keys"), [({}, [21, 57]), ({"fmax": 38}, [21]), ({"fmin": 38}, [57])])
def test_only_the_bounds_that_are_given_leave_keys_out(tmp_path, bounds, keys):
    for name, key in (("A0", 21), ("A3", 57)):
        soundfile.write(tmp_path / f"{name}.wav", harmonic_tone(np.full(RATE, midi_to_hz(key)), RATE, SERIES), RATE)
    source = Source("named-notes", folders=["."], **bounds)
    notes = [note for one in unlabelled_recordings(tmp_path) for note in labelled_audio(one, source, [])]
    assert [round(hz_to_midi(np.nanmedian(note.hz))) for note in notes] == keys
