import numpy as np
import pytest
import soundfile

from edgepitch import EdgepitchError, EdgepitchWarning
from edgepitch.evaluation.datasets import open_dataset
from edgepitch.evaluation.noise import Noise, mix
from tests.evaluation import corpus


@pytest.fixture
def song(tmp_path):
    return open_dataset(corpus.mir_1k(tmp_path / "set"))[0]


def added(source, recording, snr=10, seed=0):
    clean = recording.load()
    return mix(clean.samples, Noise(source, [recording], seed).draw(recording, clean), snr) - clean.samples


def test_each_kind_of_noise_is_added_at_the_ratio_asked_for(tmp_path, song):
    (tmp_path / "noises").mkdir()
    soundfile.write(tmp_path / "noises/whistle.wav", 0.5 * np.sin(2 * np.pi * 3000 * np.arange(4410) / 44100), 44100)
    for source in ("white", "accompaniment", tmp_path / "noises", tmp_path / "noises/whistle.wav"):
        assert 20 * np.log10(song.load().samples.std() / added(source, song).std()) == pytest.approx(10, abs=0.01)
    assert np.abs(np.fft.rfft(added(tmp_path / "noises", song))).argmax() == 3000
    assert np.corrcoef(added("accompaniment", song), soundfile.read(song.audio)[0][:, 0])[0, 1] > 0.9999


def test_several_noises_sound_together_at_equal_power(song):
    noise = added(["white", "accompaniment"], song)
    assert 20 * np.log10(song.load().samples.std() / noise.std()) == pytest.approx(10, abs=0.01)
    assert np.corrcoef(noise, soundfile.read(song.audio)[0][:, 0])[0, 1] ** 2 == pytest.approx(0.5, abs=0.02)


def test_a_stem_is_accompanied_by_the_others_of_its_piece(tmp_path):
    for name, hz in (("Band_Song_STEM_02", 300), ("Band_Song_STEM_03", 500), ("Band_Other_STEM_01", 700)):
        path = corpus.mdb(tmp_path) / "audio_stems" / f"{name}.RESYN.wav"
        soundfile.write(path, 0.5 * np.sin(2 * np.pi * hz * np.arange(16000) / 16000), 16000)
    with pytest.warns(EdgepitchWarning, match="no labels"):
        (stem,) = open_dataset(tmp_path)
    spectrum = np.abs(np.fft.rfft(added("accompaniment", stem)))
    assert list(np.flatnonzero(spectrum > 0.1 * spectrum.max())) == [300, 500]


def test_the_seed_chooses_the_noise(song):
    assert (added("white", song) == added("white", song)).all()
    assert (added("white", song) != added("white", song, seed=1)).any()


def test_a_loud_mixture_stays_within_full_scale():
    assert np.abs(mix(np.array([0.5, -0.5]), np.array([0.5, 0.5]), -20)).max() == 1


def test_noise_that_cannot_be_had_is_an_error(tmp_path, song):
    with pytest.raises(EdgepitchError, match="speech has no accompaniment"):
        Noise("accompaniment", [song, *open_dataset(corpus.fda(tmp_path / "speech"))], 0)
    with pytest.raises(EdgepitchError, match="no audio at pink"):
        Noise("pink", [song], 0)
    soundfile.write(tmp_path / "hush.wav", np.zeros(100), 16000)
    with pytest.raises(EdgepitchError, match=r"hush\.wav is silent"):
        added(tmp_path / "hush.wav", song)
