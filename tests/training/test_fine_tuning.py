"""Adapting the bundled model to one's own recordings."""

import json

import numpy as np
import pytest
import soundfile
import torch

import edgepitch
from edgepitch.checkpoints import load_checkpoint
from edgepitch.synthesis import varied_audio
from edgepitch.training.recipe import load_recipe

RECIPE = """
fine_tune = "combnet"
[[source]]
kind = "labelled"
folders = ["{folder}"]
[run]
steps = 6
batch = 3
clip_seconds = 1
validate_every = 3
validation_batches = 3
"""


@pytest.fixture
def write(tmp_path):
    def with_labels(added="", factor=1):
        for seed in range(5):
            audio = varied_audio(2, 16000, seed)
            soundfile.write(tmp_path / f"{seed}.wav", audio.samples, 16000)
            np.savetxt(tmp_path / f"{seed}.csv", np.c_[audio.time, factor * audio.hz], delimiter=",")
        (tmp_path / "mine.toml").write_text(RECIPE.format(folder=tmp_path) + added)
        return tmp_path / "mine.toml"

    return with_labels


def weights(checkpoint):
    return torch.cat([parameter.detach().ravel() for parameter in load_checkpoint(checkpoint).parameters()])


def test_each_result_stands_beside_the_start_on_both_kinds_of_sound(write, cli, tmp_path):
    outcome = cli("train", write(), "-o", tmp_path / "run")
    lines = [json.loads(line) for line in (tmp_path / "run" / "metrics.jsonl").read_text().splitlines()]
    assert [line["step"] for line in lines] == [0, 3, 6] and outcome.out.strip().endswith("combnet-best.pt")
    for kind in ("validation", "synthetic"):
        assert lines[0][kind]["pitch_f1"] > 0.7
        assert f"F1 {lines[-1][kind]['pitch_f1']:.3f} (start {lines[0][kind]['pitch_f1']:.3f})" in outcome.err
    best = max(lines, key=lambda line: line["validation"]["pitch_f1"])["step"]
    assert f" {best} steps" in load_checkpoint(outcome.out.strip()).description.weights.source


def test_a_run_that_does_harm_says_so_and_keeps_the_first_weights(write, tmp_path):
    with pytest.warns(edgepitch.EdgepitchWarning) as said:
        best = edgepitch.train(write("[optimiser]\nlearning_rate = 0.1\nwarmup_steps = 0"), tmp_path / "run")
    told = " ".join(str(each.message) for each in said)
    assert "holds the first ones" in told and "on synthetic sounds" in told
    assert torch.equal(weights(best), weights("combnet"))
    assert not torch.equal(weights(tmp_path / "run" / "combnet.pt"), weights("combnet"))


def test_only_fine_tune_brings_its_defaults(write):
    path = write()
    tuning = load_recipe(path)
    assert sum(source.share for source in tuning.replayed) == pytest.approx(1) and tuning.run.steps == 6
    path.write_text(path.read_text().replace("fine_tune =", 'network = "combnet"\nstart_from ='))
    released = load_recipe(path)
    assert not (released.replayed or released.augment.room or released.optimiser.average)


@pytest.mark.filterwarnings("ignore:.*worse than the first")
def test_keep_start_moves_the_result_part_of_the_way_back(write, tmp_path):
    for share in (0, 0.25):
        edgepitch.train(write(f"[optimiser]\nkeep_start = {share}"), tmp_path / str(share))
    plain, kept = (weights(tmp_path / name / "combnet.pt") - weights("combnet") for name in ("0", "0.25"))
    assert plain.abs().max() > 1e-5
    torch.testing.assert_close(kept, 0.75 * plain, atol=1e-6, rtol=0)
