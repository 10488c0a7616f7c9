"""Files that earlier releases wrote, one folder for each. They are never regenerated.

``phrases.csv`` is what that release's bundled model made of ``phrases.flac``, which is synthetic.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import edgepitch
from edgepitch.checkpoints import load_checkpoint
from edgepitch.networks.registry import create_network
from edgepitch.training.recipe import load_recipe
from edgepitch.units import cents_between

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/combnet.pt"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def assert_tracks_as_it_did(release, model):
    _, frequency, confidence, voiced = np.loadtxt(release / "phrases.csv", delimiter=",", skiprows=1).T
    track = edgepitch.track(release / "phrases.flac", model=model)
    np.testing.assert_array_equal(track.voiced, voiced)
    np.testing.assert_allclose(track.confidence, confidence, atol=1e-3)
    assert np.abs(cents_between(track.frequency, frequency)[track.voiced]).max() < 0.1


@pytest.mark.parametrize("name", ["combnet.pt", "combnet.fp32.onnx"])
def test_a_model_tracks_as_it_did(release, name):
    assert_tracks_as_it_did(release, release / name)


def test_a_checkpoint_exports_to_the_same_model(release, tmp_path):
    assert_tracks_as_it_did(release, edgepitch.export(release / "combnet.pt", tmp_path, precision="fp32").paths["fp32"])


def test_a_recipe_builds_the_network_that_it_trained(release):
    recipe, trained = load_recipe(release / "combnet.toml"), load_checkpoint(release / "combnet.pt")
    assert create_network(recipe.network, recipe.settings).description.settings == trained.description.settings


def test_a_benchmark_report_opens_whole(release):
    report = edgepitch.BenchReport.load(release / "bench.json")
    assert json.loads(report.to_json()) == json.loads((release / "bench.json").read_text())
