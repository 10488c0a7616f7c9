import numpy as np
import pytest

from edgepitch import PitchTrack
from edgepitch.outputs.voicing import tidy
from edgepitch.units import midi_to_hz
from tests.tracking.signals import tone, track_of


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


@pytest.mark.parametrize("rate", [4, 5, 6.5, 8])
@pytest.mark.parametrize("semitones", [0.5, 1.2, 1.8])
@pytest.mark.parametrize("phase", [0, 2, 4])
def test_wide_vibrato_is_one_note_and_does_not_hide_the_next(rate, semitones, phase):
    vibrato = semitones * np.sin(2 * np.pi * rate * np.arange(300) / 100 + phase)
    assert [note.midi for note in notes_of(69 + vibrato)] == [69]
    notes = notes_of(np.repeat([69, 71], 150) + vibrato)
    assert [note.midi for note in notes] == [69, 71] and notes[1].start == pytest.approx(1.5, abs=0.11)


def test_a_trill_is_not_a_vibrato():
    assert [note.midi for note in notes_of(np.repeat([64, 65] * 6, 10))] == [64, 65] * 6


def test_a_scoop_belongs_to_its_note():
    (note,) = notes_of([0] * 10 + [*(60 - 2 * np.exp(-np.arange(50) / 4))])
    assert (note.start, note.midi) == (0.1, 60)


@pytest.mark.parametrize(
    ("frames", "below_db", "keys"), [(8, 15, [60, 62]), (8, 5, [60, 56, 62]), (20, 15, [60, 56, 62])]
)
def test_a_brief_murmur_between_notes_is_no_note(frames, below_db, keys):
    track = track_of(midi_to_hz(np.repeat([60, 56, 62], [40, frames, 40])))
    track.loudness = np.repeat(np.float32([-20, -20 - below_db, -20]), [40, frames, 40])
    assert [note.midi for note in track.notes()] == keys


def test_a_note_starts_at_its_vowel_and_not_at_the_murmur_before_it():
    track = track_of([0] * 10 + [220] * 50)
    track.loudness = np.concatenate([np.full(10, -60), np.linspace(-45, -40, 10), np.linspace(-26, -20, 40)])
    assert [note.start for note in track.notes()] == pytest.approx([0.2], abs=0.025)


def test_a_long_scoop_does_not_flatten_a_short_note():
    (note,) = notes_of([0] * 10 + [*np.linspace(58, 59.7, 7), *[60] * 6])
    assert note.frequency == pytest.approx(midi_to_hz(60))


def test_the_scale_of_a_models_confidence_does_not_matter(clean):
    lower = PitchTrack(clean.time, clean.frequency, clean.confidence / 4, clean.voiced, clean.loudness)
    assert lower.notes() == clean.notes() != []


def test_closing_a_gap_joins_its_notes():
    track = track_of([220] * 30 + [0] * 3 + [220] * 30)
    assert len(track.notes()) == 2
    tidy(track, min_voiced=0, min_unvoiced=0.05, fill_gaps=False)
    assert len(track.notes()) == 1


@pytest.mark.parametrize("hop", [0.005, 0.01, 0.016])
@pytest.mark.parametrize(("key", "decay_db"), [(33, 20), (60, 12), (84, 28)])
def test_a_key_that_is_struck_again_is_a_new_note(tracker, key, decay_db, hop):
    envelope = np.tile(np.geomspace(1, 10 ** (-decay_db / 20), 4800), 5)
    notes = tracker.track(np.pad(tone(midi_to_hz(key), 1.5) * envelope, 4800), 16000, hop=hop).notes()
    assert [note.midi for note in notes] == [key] * 5
    np.testing.assert_allclose([note.start for note in notes], 0.3 * np.arange(1, 6), atol=0.04)


@pytest.mark.parametrize("key", [24, 28, 45, 69])
@pytest.mark.parametrize(
    "decibels", [np.sin(np.linspace(0, 70, 32000)) * 3, np.linspace(-30, 0, 32000), 0], ids=range(3)
)
def test_tremolo_a_crescendo_and_a_low_notes_own_ripple_are_no_attacks(tracker, key, decibels):
    samples = np.pad(tone(midi_to_hz(key), 2) * 10 ** (decibels / 20), 4800)
    assert [note.midi for note in tracker.track(samples, 16000).notes()] == [key]
