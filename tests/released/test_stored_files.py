"""Files that earlier releases wrote, one folder for each. They are never regenerated.

``phrases.csv`` is what that release's bundled model made of ``phrases.flac``, which is synthetic. The ``track``
files hold its first second. ``run`` was stopped after two of its four steps, and ``clocks`` was left by a killed run on
the simulated Orin NX. ``narrow`` holds the model that commit 1978a34 bundled, with its own track.

``objects.pickle`` has an object of each public class, and ``objects.json`` what their fields held.
"""

import dataclasses
import importlib
import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import edgepitch
from edgepitch.backends.plans import read_plan
from edgepitch.checkpoints import load_checkpoint
from edgepitch.evaluation.splits import Split
from edgepitch.jetson import current_clocks
from edgepitch.networks.registry import create_network
from edgepitch.training.recipe import load_recipe
from edgepitch.units import cents_between
from tests.native.building import needs_kernel

FIRST, SECOND = (Path(__file__).with_name(name) for name in ("first", "second"))


@pytest.fixture
def release():
    """The second release wrote these formats as the first did."""
    return FIRST


def assert_tracks_as_it_did(release, model, folder="."):
    _, frequency, confidence, voiced = np.loadtxt(release / folder / "phrases.csv", delimiter=",", skiprows=1).T
    track = edgepitch.track(release / "phrases.flac", model=model)
    np.testing.assert_array_equal(track.voiced, voiced)
    np.testing.assert_allclose(track.confidence, confidence, atol=1e-3)
    assert np.abs(cents_between(track.frequency, frequency)[track.voiced]).max() < 0.1


@pytest.mark.parametrize("name", ["combnet.pt", "combnet.fp32.onnx"])
def test_a_model_tracks_as_it_did(release, name):
    for track in release.rglob("phrases.csv"):
        assert_tracks_as_it_did(release, track.with_name(name), track.parent)


def test_a_checkpoint_exports_to_the_same_model(release, tmp_path):
    assert_tracks_as_it_did(release, edgepitch.export(release / "combnet.pt", tmp_path, precision="fp32").paths["fp32"])


def test_a_recipe_builds_the_network_that_it_trained(release):
    recipe, trained = load_recipe(release / "combnet.toml"), load_checkpoint(release / "combnet.pt")
    assert create_network(recipe.network, recipe.settings).description.settings == trained.description.settings


def test_a_benchmark_report_opens_whole(release):
    report = edgepitch.BenchReport.load(release / "bench.json")
    assert_holds(json.loads(report.to_json()), json.loads((release / "bench.json").read_text()))


def test_an_accuracy_report_opens_whole(release):
    report = edgepitch.EvalReport.load(release / "eval.json")
    assert_holds(json.loads(report.to_json()), json.loads((release / "eval.json").read_text()))
    assert "dio" in str(report)


def assert_holds(now, then):
    """All that was stored is still there. Later releases may add to it."""
    if isinstance(then, dict):
        for key in then.keys() - {"version"}:
            assert_holds(now[key], then[key])
    elif isinstance(then, list):
        assert len(now) == len(then)
        for pair in zip(now, then):
            assert_holds(*pair)
    else:
        assert now == then


def test_a_split_opens_whole(release):
    assert Split.load(release / "split.json").parts == json.loads((release / "split.json").read_text())["parts"]


def test_a_build_plan_opens_whole(release):
    plan = read_plan(release / "plan.json")
    assert (plan.models, plan.precisions, plan.batch, plan.workspace_mib) == (("combnet",), ("fp16", "int8"), 128, 1024)


def test_a_pickled_track_opens_and_is_saved_as_it_was(release, tmp_path):
    track = pickle.loads((release / "track.pickle").read_bytes())
    assert isinstance(track, edgepitch.PitchTrack) and len(track) == 101 and track.notes()
    track.save(tmp_path / "track.json")
    track.save(tmp_path / "track.npz")
    assert_holds(*(json.loads((folder / "track.json").read_text()) for folder in (tmp_path, release)))
    with np.load(tmp_path / "track.npz") as now, np.load(release / "track.npz") as then:
        for name in set(then) - {"version"}:
            np.testing.assert_array_equal(now[name], then[name])


def as_plain(value):
    if dataclasses.is_dataclass(value):
        return {field.name: as_plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {str(key): as_plain(each) for key, each in value.items()}
    if isinstance(value, (list, tuple)):
        return list(map(as_plain, value))
    if isinstance(value, (np.ndarray, np.generic)):
        return value.tolist()
    return str(value) if isinstance(value, (Path, Exception)) else value


@pytest.mark.parametrize("release", [FIRST, SECOND], ids=["first", "second"])
def test_a_pickle_of_every_public_class_opens_whole_in_a_new_process(release):
    program = "import pickle, sys; pickle.dump(pickle.load(sys.stdin.buffer), sys.stdout.buffer)"
    stored = (release / "objects.pickle").read_bytes()
    objects = pickle.loads(subprocess.run([sys.executable, "-c", program], input=stored, stdout=subprocess.PIPE).stdout)
    assert_holds(as_plain(objects), json.loads((release / "objects.json").read_text()))
    assert all(map(str, objects.values()))
    assert isinstance(objects["engine"], edgepitch.Engine) and objects["accuracy"].to_json()


def test_what_a_released_page_imported_is_still_there():
    from edgepitch.networks.blocks.losses import blurred_categorical_loss

    assert importlib.import_module("edgepitch.networks.losses").blurred_categorical_loss is blurred_categorical_loss


@pytest.mark.parametrize("name", ["combnet.pt", "combnet.standalone.fp32.onnx"])
def test_the_second_releases_model_tracks_as_it_did(name):
    assert_tracks_as_it_did(FIRST, SECOND / name, SECOND)


@needs_kernel
def test_the_second_releases_checkpoint_runs_on_the_kernel(tmp_path):
    weights = edgepitch.export(SECOND / "combnet.pt", tmp_path, precision="fp32").weights.path
    assert_tracks_as_it_did(FIRST, weights, SECOND)


@pytest.mark.parametrize("release", [FIRST, SECOND], ids=["first", "second"])
def test_a_pickled_tracker_opens_and_tracks(release):
    with pickle.loads((release / "tracker.pickle").read_bytes()) as tracker:
        track = tracker.track(np.sin(2 * np.pi * 220 * np.arange(8000) / 16000), 16000)
    assert np.median(track.frequency[track.voiced]) == pytest.approx(220, abs=1)


def test_a_half_finished_run_goes_on(release, tmp_path):
    run = shutil.copytree(release / "run", tmp_path / "run")
    checkpoint = edgepitch.train(release / "run.toml", run, progress=False)
    log = (run / "metrics.jsonl").read_text()
    assert log.startswith((release / "run" / "metrics.jsonl").read_text())
    assert [json.loads(line)["step"] for line in log.splitlines()] == [2, 4]
    assert "4 steps" in load_checkpoint(checkpoint).description.weights.source


def test_the_clocks_that_a_killed_run_left_are_restored(release, simulate_board):
    board = simulate_board("orin-nx", "25W")
    before = board.settings()
    board.choose_mode("MAXN")
    board.lock()
    shutil.copytree(release / "clocks", board.path("/var/lib/edgepitch"))
    current_clocks()
    assert board.settings() == before and not board.has("/var/lib/edgepitch/clocks.json")
