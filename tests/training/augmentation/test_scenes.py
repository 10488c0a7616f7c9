"""Whatever is done to the audio, its labels stay true: an independent tracker hears what they say."""

import numpy as np
import pytest
import soundfile

from edgepitch.baselines import BASELINES
from edgepitch.synthesis import LabelledAudio, harmonic_tone, phrases
from edgepitch.training.augmentation.accompaniment import accompaniment
from edgepitch.training.augmentation.acoustics import NEAR, Acoustics
from edgepitch.training.augmentation.scenes import Scenes
from edgepitch.training.augmentation.sources import Excerpts, Instruments, SoundPool, Synthetic
from edgepitch.training.augmentation.telephone import coded
from edgepitch.training.corpus.cache import labelled_audio, plain_audio, unlabelled_recordings
from edgepitch.training.corpus.cycles import follow_cycles
from edgepitch.training.recipe import Augment, Interference, Source
from edgepitch.units import cents_between, midi_to_hz

pytest.importorskip("parselmouth")
TRACKERS = ["praat", "dio"]
HARMONICS = 0.2 / np.arange(1, 15)


def errors(audio):
    heard = BASELINES["praat"](np.array(audio.samples), audio.sample_rate)
    truth = audio.hz_at(heard.time)
    return np.abs(cents_between(heard.frequency, truth))[truth > 0]


def vibrato(rng, seconds):
    time = np.arange(round(seconds * 16000)) / 16000
    hz = 220 * 2 ** (0.1 * np.sin(2 * np.pi * 2 * time))
    return LabelledAudio(harmonic_tone(hz, 16000, HARMONICS), 16000, time, hz)


def scenes(augment, rate=16000, count=4):
    maker = Scenes(SoundPool([vibrato], [Source("synthetic-tones")]), augment, rate, 1.0, seed=0)
    return [maker.draw(np.random.default_rng(seed)) for seed in range(count)]


@pytest.mark.parametrize(
    ("augment", "rate", "cents"),
    [
        (Augment(pitch_shift=6), 8000, 2),
        (Augment(microphone=1, edits=1, gain_db=(-40, 0)), 16000, 2),
        (Augment(microphone=1, codec=1), 16000, 3),
        (Augment(room=1), 16000, 12),
        (Augment(hum=Interference(1, (30, 30))), 16000, 3),
        (Augment(thin=1, babble=Interference(1, (20, 20))), 16000, 3),
        (Augment(hum_under_low_notes=1), 16000, 3),
        (Augment(talker=Interference(1, (20, 20)), music=Interference(1, (20, 20))), 16000, 3),
    ],
)
def test_augmentation_keeps_the_labels_true(augment, rate, cents):
    assert np.median(np.concatenate([errors(scene) for scene in scenes(augment, rate)])) < cents


def test_noise_is_added_at_the_ratio_asked_for():
    (clean,), (noisy,) = scenes(Augment(), count=1), scenes(Augment(noise=Interference(1, (6, 6))), count=1)
    assert 20 * np.log10(clean.samples.std() / (noisy.samples - clean.samples).std()) == pytest.approx(6, abs=0.3)


@pytest.mark.parametrize(("remix", "octaves"), [(0, (0, 0.5)), (1, (0.8, 1.5))])
def test_a_remix_spreads_a_recording_over_more_pitches_at_the_same_ratio(remix, octaves):
    def whistle(rng, seconds):
        hz = np.full(round(seconds * 16000), 2000)
        return LabelledAudio(harmonic_tone(hz, 16000, [0.1]), 16000, np.arange(len(hz)) / 16000, hz)

    pool = SoundPool([vibrato], [Source("synthetic-tones")], {"talker": whistle})
    maker = Scenes(pool, Augment(talker=Interference(1, (6, 6), remix=remix)), 16000, 1.0, seed=0)
    clean = vibrato(None, 1).samples
    added = np.array([maker.draw(np.random.default_rng(seed)).samples - clean for seed in range(12)])
    assert 20 * np.log10(clean.std() / added.std(axis=1)) == pytest.approx(6, abs=0.3)
    assert octaves[0] < np.ptp(np.log2(np.abs(np.fft.rfft(added)).argmax(axis=1))) < octaves[1]


def test_a_resonance_is_a_narrow_peak():
    response = Acoustics(16000, 16000, 0, [], NEAR).resonances(np.random.default_rng(0))
    assert response.max() > 5 and np.median(response) < 1.2


def test_a_bang_is_brief_and_loud_and_changes_no_label():
    (clean,), (banged,) = scenes(Augment(), count=1), scenes(Augment(bang=1), count=1)
    assert 0 < np.count_nonzero(banged.samples - clean.samples) <= 800
    assert banged.samples.max() > 3 * clean.samples.std() and np.array_equal(banged.hz, clean.hz)


def test_a_measured_room_adds_its_own_echo_and_leaves_the_direct_sound_in_place(tmp_path):
    soundfile.write(tmp_path / "room.wav", np.bincount([50, 850], [0.8, 0.4], 2000), 16000)
    acoustics = Acoustics(16000, 4000, 0, plain_audio(unlabelled_recordings(tmp_path)[0]), distance=NEAR)
    click, rng = np.eye(1, 4000, 100, np.float32)[0], np.random.default_rng(0)
    heard = [np.flatnonzero(np.abs(acoustics.filtered(click, acoustics.room(rng))) > 0.2).tolist() for _ in range(6)]
    assert [100, 900] in heard and all(peaks[0] == 100 for peaks in heard)


def test_a_telephone_codec_adds_no_delay():
    samples = vibrato(None, 1).samples
    for seed in range(4):
        heard = coded(np.random.default_rng(seed), samples, 16000)
        assert np.argmax([np.dot(np.roll(samples, lag), heard) for lag in range(-20, 21)]) == 20


def test_short_recordings_are_joined_with_their_labels(tmp_path):
    for index, hz in enumerate((150, 250, 350)):
        soundfile.write(tmp_path / f"{index}.wav", harmonic_tone(np.full(8000, hz), 16000, HARMONICS), 16000)
    source = Source("agreed", folders=["."])
    excerpts = Excerpts([labelled_audio(one, source, TRACKERS)[0] for one in unlabelled_recordings(tmp_path)])
    longest = max((excerpts(np.random.default_rng(seed), 1.2) for seed in range(30)), key=lambda audio: audio.duration)
    assert longest.duration == 1.2 and (errors(longest) < 20).mean() > 0.9


@pytest.mark.parametrize("kind", ["synthetic-tones", "synthetic-plucks", "synthetic-hum"])
def test_synthetic_sources_have_true_labels(kind):
    draw = Synthetic(Source(kind, fmin=200, fmax=500))
    drawn = [draw(np.random.default_rng(seed), 2) for seed in range(6)]
    assert np.median(np.concatenate([errors(audio) for audio in drawn if np.nanmin(audio.hz) > 70])) < 3


@pytest.mark.parametrize("kind", ["agreed", "resynthesised", "resung"])
def test_unlabelled_speech_gets_true_labels(tmp_path, kind):
    speech = phrases.speech_like(np.random.default_rng(2), 1.5, 16000)
    soundfile.write(tmp_path / "speech.wav", speech.samples, 16000)
    (recording,) = unlabelled_recordings(tmp_path)
    audio = labelled_audio(recording, Source(kind, folders=["."]), TRACKERS)[0].load()
    assert (errors(audio) < 50).mean() > 0.85
    if kind == "agreed":
        truth = speech.hz_at(audio.time)
        assert (np.abs(cents_between(audio.hz, truth))[truth > 0] < 50).mean() > 0.85


def test_single_notes_become_melodies_and_accompaniments_in_c_major(tmp_path):
    for note in range(55, 67):
        soundfile.write(
            tmp_path / f"organ_{note}.wav", harmonic_tone(np.full(8000, midi_to_hz(note)), 16000, [0.3, 0.1]), 16000
        )
    source = Source("notes", folders=["."])
    band = Instruments(
        [take for one in unlabelled_recordings(tmp_path) for take in labelled_audio(one, source, TRACKERS)]
    )
    assert (errors(band(np.random.default_rng(0), 3)) < 20).mean() > 0.85
    power = np.abs(np.fft.rfft(accompaniment(np.random.default_rng(1), band, 64000))) ** 2
    by_note = {note: power[round(4 * midi_to_hz(note)) + np.arange(-6, 7)].sum() for note in range(55, 67)}
    assert sum(by_note[note] for note in (56, 58, 61, 63, 66)) < 0.1 * sum(by_note.values())


@pytest.mark.parametrize("augment", [Augment(harmony=1), Augment(distant=1)])
def test_a_second_voice_or_a_far_microphone_changes_the_sound_and_no_label(augment):
    for changed, plain in zip(scenes(augment), scenes(Augment())):
        np.testing.assert_array_equal(changed.hz, plain.hz)
        assert np.std(changed.samples - plain.samples) > 0.1 * np.std(plain.samples)


def test_backing_with_no_lead_is_unvoiced():
    assert all(scene.samples.any() and not scene.hz.any() for scene in scenes(Augment(lone_backing=1)))


def test_following_the_cycles_recovers_turns_that_a_tracker_smooths_over():
    time = np.arange(16000) / 16000
    hz = 150 * 2 ** (0.08 * np.sin(2 * np.pi * 14 * time))
    smoothed = LabelledAudio(harmonic_tone(hz, 16000, HARMONICS), 16000, time[::160], 150 * (hz[::160] / 150) ** 0.6)
    before, after = (np.abs(cents_between(it.hz, hz[::160]))[5:-5].mean() for it in (smoothed, follow_cycles(smoothed)))
    assert after < 0.4 * before
