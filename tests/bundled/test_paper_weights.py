"""The trained weights of published networks in ``export/``."""

from pathlib import Path

import numpy as np
import pytest

import edgepitch
from edgepitch.checkpoints import load_checkpoint
from edgepitch.networks.registry import create_network
from edgepitch.synthesis.phrases import song_like
from edgepitch.training.recipe import load_recipe
from edgepitch.units import cents_between

EXPORT = Path(__file__).parents[2] / "export"
NAMES = ("mf-pam", "cnn-lstm", "da-net")
RATE = 16000


def share_followed(model):
    song = song_like(np.random.default_rng(3), 4, RATE)
    track = edgepitch.track(song.samples, RATE, model=model)
    hz = song.hz_at(track.time)
    return (track.voiced & (np.abs(cents_between(track.frequency, hz)) < 50))[hz > 0].mean()


@pytest.mark.parametrize("name", NAMES)
def test_the_checkpoint_is_small_and_is_what_its_recipe_trains(name):
    recipe, found = load_recipe(EXPORT / f"{name}-cpu.toml"), load_checkpoint(EXPORT / f"{name}.pt").description
    assert (EXPORT / f"{name}.pt").stat().st_size < 4_000_000
    assert found.settings == create_network(recipe.network, recipe.settings).description.settings
    assert f" {recipe.run.steps} steps " in found.weights.source


@pytest.mark.parametrize("name", NAMES)
def test_the_checkpoint_follows_a_song(name):
    assert share_followed(EXPORT / f"{name}.pt") > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_each_precision_follows_a_song(name, tmp_path):
    paths = edgepitch.export(EXPORT / f"{name}.pt", tmp_path).paths
    for precision in ("fp32", "fp16", "int8"):
        assert share_followed(paths[precision]) > 0.85, precision
