import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import soundfile
import torch

import edgepitch
from edgepitch.checkpoints import load_checkpoint
from edgepitch.evaluation.splits import Split
from edgepitch.synthesis import varied_audio
from edgepitch.training.learner import Learner
from edgepitch.units import cents_between


def log(run):
    return [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]


def weights(checkpoint):
    return torch.cat([parameter.detach().ravel() for parameter in load_checkpoint(checkpoint).parameters()])


def test_with_no_data_at_all_it_learns_and_its_checkpoint_exports(recipe, tmp_path, cli):
    outcome = cli("train", recipe(steps=120, batch=8, validate_every=120), "-o", tmp_path / "run")
    assert outcome.code == 0
    model = edgepitch.export(outcome.out.strip(), tmp_path, precision="fp32").paths["fp32"]
    audio = varied_audio(6, 16000, seed=99)
    track = edgepitch.track(audio.samples, 16000, model=model)
    truth = audio.hz_at(track.time)
    assert (np.abs(cents_between(track.frequency, truth))[truth > 0] < 50).mean() > 0.6


def test_ctrl_c_loses_nothing_and_the_run_resumes_to_the_same_weights(recipe, tmp_path, monkeypatch):
    unbroken = edgepitch.train(recipe(), tmp_path / "unbroken")
    learn = Learner.learn

    def interrupted(self, features, labels, step, progress):
        if step == 2:
            signal.raise_signal(signal.SIGINT)
        return learn(self, features, labels, step, progress)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Learner, "learn", interrupted)
        edgepitch.train(recipe(), tmp_path / "broken")
    assert torch.load(tmp_path / "broken" / "resume.state")["tally"]["step"] == 3
    assert torch.equal(weights(edgepitch.train(recipe(), tmp_path / "broken")), weights(unbroken))
    assert not torch.equal(weights(edgepitch.train(recipe(seed=4), tmp_path / "other")), weights(unbroken))


def test_a_killed_run_resumes_from_its_last_save(recipe, tmp_path):
    run, path = tmp_path / "run", recipe(steps=10**6)
    with subprocess.Popen([sys.executable, "-m", "edgepitch", "train", path, "-o", run]) as child:
        while not (run / "metrics.jsonl").exists() and child.poll() is None:
            time.sleep(0.02)
        child.kill()
    saved = torch.load(run / "resume.state")["tally"]["step"]
    before = len(log(run))
    edgepitch.train(path, run, steps=saved + 2)
    assert saved >= 2
    assert [entry["step"] for entry in log(run)[before:]] == [saved + 2]


def in_two_processes(*command):
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    subprocess.run([*launch, f"--master-port={20000 + os.getpid() % 10000}", *command], check=True, timeout=300)


@pytest.mark.skipif(sys.platform != "linux", reason="reads thread names from /proc")
def test_the_teams_threads_end_with_the_run(recipe, tmp_path):
    script = tmp_path / "train.py"
    script.write_text(
        "import pathlib, sys, edgepitch\n"
        "edgepitch.train(*sys.argv[1:])\n"
        "names = [path.read_text() for path in pathlib.Path('/proc/self/task').glob('*/comm')]\n"
        "assert not any('gloo' in name for name in names), names\n"
    )
    in_two_processes(script, recipe(), tmp_path / "run")


def test_two_processes_train_one_network_on_different_batches(recipe, tmp_path):
    in_two_processes("-m", "edgepitch", "train", recipe(), "-o", tmp_path / "two")
    alone = edgepitch.train(recipe(), tmp_path / "one")
    assert [entry["step"] for entry in log(tmp_path / "two")] == [2, 4]
    assert (weights(tmp_path / "two" / "combnet.pt") - weights(alone)).abs().max() > 1e-3


def test_a_time_budget_ends_the_run(recipe, tmp_path):
    edgepitch.train(recipe(steps=10**6), tmp_path / "run", minutes=1e-6)
    assert [entry["step"] for entry in log(tmp_path / "run")] == [1]


def test_fine_tuning_starts_from_the_given_weights(recipe, tmp_path):
    first = edgepitch.train(recipe(), tmp_path / "first")
    tuned = edgepitch.train(recipe(seed=f"9\nstart_from = '{first}'", learning_rate=1e-8), tmp_path / "tuned")
    assert torch.allclose(weights(tuned), weights(first), atol=1e-5)
    assert "starting from combnet.pt" in load_checkpoint(tuned).description.weights.source


def test_a_run_may_add_blocks_to_its_first_weights_but_not_channels(recipe, tmp_path):
    start = f"9\nstart_from = '{edgepitch.train(recipe(), tmp_path / 'first')}'"
    deeper = edgepitch.train(recipe(seed=start, late=[[1, 1], [4, 1]]), tmp_path / "deeper")
    assert len(load_checkpoint(deeper).blocks) == 3
    with pytest.raises(edgepitch.EdgepitchError, match="Make the recipe's network match"):
        edgepitch.train(recipe(seed=start, channels=16), tmp_path / "wider")


def test_a_folder_with_another_run_is_left_alone(recipe, tmp_path):
    edgepitch.train(recipe(), tmp_path / "run")
    with pytest.raises(edgepitch.EdgepitchError, match="another folder"):
        edgepitch.train(recipe(channels=4), tmp_path / "run")


def test_labelled_sets_are_pooled_and_no_speaker_is_in_two_parts(recipe, tmp_path):
    for number in range(12):
        audio = varied_audio(0.6, 22050, number)
        path = tmp_path / f"set{number % 2}" / f"speaker{number // 4}" / f"{number}.wav"
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, audio.samples, 22050)
        np.savetxt(path.with_suffix(".csv"), np.c_[audio.time, audio.hz], delimiter=",")
    source = f"[[source]]\nkind = 'labelled'\nfolders = ['{tmp_path / 'set0'}', '{tmp_path / 'set1'}']"
    checkpoint = edgepitch.train(recipe(source), tmp_path / "run")
    parts = Split.load(tmp_path / "run").parts
    for dataset in ("set0", "set1"):
        speakers = [{name.split("/")[0] for name in part[dataset]} for part in parts.values()]
        assert sorted(speaker for part in speakers for speaker in part) == ["speaker0", "speaker1", "speaker2"]
    assert "set0, set1" in load_checkpoint(checkpoint).description.weights.source


def test_a_missing_folder_is_named(recipe, tmp_path, cli):
    outcome = cli("train", recipe("[[source]]\nkind = 'agreed'\nfolders = ['nowhere']"), "-o", tmp_path / "run")
    assert outcome.code == 1
    assert "nowhere" in outcome.err
