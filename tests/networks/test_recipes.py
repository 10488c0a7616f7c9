"""The papers' recipes in ``export/``, and the parts of training that only they use."""

import dataclasses
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import torch
from rich.progress import Progress

from edgepitch import EdgepitchError
from edgepitch.checkpoints import load_checkpoint
from edgepitch.networks.registry import create_network
from edgepitch.synthesis import LabelledAudio, harmonic_tone
from edgepitch.training import trainer
from edgepitch.training.augmentation.corruption import Corrupted
from edgepitch.training.batches import Batches
from edgepitch.training.corpus.cache import labelled_audio, unlabelled_recordings
from edgepitch.training.distributed import joined_world
from edgepitch.training.learner import Learner
from edgepitch.training.recipe import Corruption, Run, load_recipe
from edgepitch.training.validation import Validation
from tests.networks.small import SMALL, slow_but, small_network

RECIPES = Path(__file__).parents[2] / "export"
RATE = 16000


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Stand-ins for the folders that the recipes name."""
    root = tmp_path_factory.mktemp("papers")
    for name in ("MDB-stem-synth", "PTDB-TUG", "VCTK"):
        for speaker in range(5):
            (folder := root / "data" / name / f"p{speaker}").mkdir(parents=True)
            soundfile.write(folder / "a.wav", harmonic_tone(np.full(RATE, 200.0), RATE, [0.3, 0.2, 0.1]), RATE)
            (folder / "a.csv").write_text("".join(f"{frame / 100},200\n" for frame in range(101)))
    echo_after_100 = np.bincount([30, 130], [-0.5, -0.25])
    for name, samples in (
        ("NOISEX-92", np.random.default_rng(0).normal(0, 0.1, RATE)),
        ("MIT-IR-Survey", echo_after_100),
    ):
        (root / "data" / name).mkdir()
        soundfile.write(root / "data" / name / "a.wav", samples, RATE)
    return root


def shrunk(name, **run):
    recipe = load_recipe(RECIPES / f"{name}.toml")
    brief = {
        "steps": 1,
        "batch": 2,
        "clip_seconds": 0.3,
        "validation_batches": 1,
        "workers": 0,
        "mixed_precision": False,
    }
    return dataclasses.replace(
        recipe, settings={**recipe.settings, **SMALL[name]}, run=dataclasses.replace(recipe.run, **{**brief, **run})
    )


@pytest.mark.parametrize("name", slow_but("etri", "mf-pam"))
def test_each_recipe_trains_its_network(name, data, tmp_path, monkeypatch):
    monkeypatch.chdir(data)
    description = load_checkpoint(trainer.run(shrunk(name), tmp_path, show_progress=False)).description
    assert description.network == name
    assert description.weights.trained


@pytest.mark.parametrize("name", SMALL)
def test_each_recipe_builds_at_full_size_and_marks_our_reconstruction(name):
    recipe = load_recipe(RECIPES / f"{name}.toml")
    with torch.device("meta"):
        assert create_network(recipe.network, recipe.settings).description.network == name
    assert re.search(r"= .*# ours", (RECIPES / f"{name}.toml").read_text())


def test_mf_pam_hears_each_condition_as_often_and_as_loud_as_its_paper_says(data, monkeypatch):
    monkeypatch.chdir(data)
    click = LabelledAudio(np.eye(1, 4000, 10, np.float32)[0], RATE, np.zeros(1), np.zeros(1))
    reverberant = click.samples + 0.5 * np.roll(click.samples, 100)
    scenes = Corrupted(SimpleNamespace(draw=lambda rng: click), shrunk("mf-pam").corruption, RATE)
    rng, conditions, snrs = np.random.default_rng(0), [], set()
    for _ in range(600):
        heard = scenes.draw(rng).samples
        room = heard[110] > 0.25
        target = reverberant if room else click.samples
        noise = np.linalg.norm(heard - target) / np.linalg.norm(target)
        conditions.append((noise > 1e-3) + 2 * room)
        snrs |= {round(-20 * np.log10(noise), 1)} if noise > 1e-3 else set()
    np.testing.assert_allclose(np.bincount(conditions) / 600, [0.1, 0.9 * 0.3, 0.9 * 0.3, 0.9 * 0.4], atol=0.05)
    assert sorted(snrs) == pytest.approx([-7, -2, 3, 8, 13])


def test_corruption_needs_something_to_draw_from(tmp_path):
    with pytest.raises(EdgepitchError, match="empty list"):
        Corruption(["noise"], ["rooms"], snrs_db=[])
    soundfile.write(tmp_path / "a.wav", np.zeros(100), RATE)
    with pytest.raises(EdgepitchError, match="silent"):
        Corrupted(None, Corruption([str(tmp_path)], [str(tmp_path)], [0]), RATE)


def test_dio_alone_labels_clean_audio(data):
    (take,) = labelled_audio(unlabelled_recordings(data / "data" / "VCTK")[0], shrunk("mf-pam").source[0], [])
    np.testing.assert_allclose(take.hz[10:-10], 200, rtol=0.01)


def test_mf_pams_learning_rate_falls_by_a_thousandth_each_epoch():
    with joined_world() as world:
        learner = Learner(small_network("mf-pam"), shrunk("mf-pam"), world)
    for epoch in (0, 1000, 3100):
        assert learner.learning_rate(epoch, epoch / 3100) == pytest.approx(3e-4 * 0.999**epoch, rel=1e-3)


def test_gains_below_the_least_do_not_put_off_early_stopping(data, tmp_path, monkeypatch):
    monkeypatch.chdir(data)
    f1 = iter([0.5, 0.6, 0.6004, 0.6008, 0.9])
    monkeypatch.setattr(trainer, "validate", lambda *_: Validation(1, 1, 1, next(f1), 0.5))
    with joined_world() as world:
        trainer.Trainer(shrunk("cnn-lstm", steps=5, validate_every=1, patience=2), tmp_path, world, Progress()).run()
    assert list(f1) == [0.9]


def test_a_drawn_frame_comes_with_its_unscored_neighbours():
    time = np.arange(31) / 100
    ramp = LabelledAudio(np.arange(4800, dtype=np.float32), RATE, time, 100 + 100 * time)
    description = small_network("cnn-lstm", {"input": "waveform"}).description
    batches = Batches(SimpleNamespace(draw=lambda rng: ramp), description, Run(batch=1, frames_per_clip=2), [0])
    features, labels = (tensor[0].numpy() for tensor in batches[0])
    assert np.flatnonzero(~np.isnan(labels)).tolist() == [2, 7]
    centre_frames = 319 * features[:, 320] / (1 - features[:, 320]) / 160
    np.testing.assert_allclose(centre_frames, (labels[[2, 7], None] - 100 + np.arange(-2, 3)).ravel(), atol=0.01)
