import inspect
import json
import sys

import numpy as np
import pytest
import soundfile

import edgepitch
from edgepitch.cli.eval import command
from edgepitch.evaluation.datasets import open_dataset
from edgepitch.evaluation.splits import Split, make_split
from tests.evaluation import corpus
from tests.mutations import refusals, with_one_field_changed

pytest.importorskip("mir_eval")

VERSION_1 = """{"version": 1, "results": [{"rpa_50": 0.9, "rpa_25": 0.8, "rpa_10": 0.5, "rca_50": 0.91, "rca_25": 0.81,
"rca_10": 0.51, "mean_cents": 14.5, "gross_errors": 0.02, "octave_errors": 0.01, "voicing_recall": 0.95,
"voicing_false_alarms": null, "voiced_to_unvoiced": 0.05, "unvoiced_to_voiced": 0.0, "overall_accuracy": 0.88,
"pitch_f1": 0.87, "name": "mine", "dataset": "choir", "snr": 5.0, "recordings": 2, "seconds": 7.5}],
"trackers": [{"name": "mine", "backend": "onnxruntime", "weights": "a run", "trained": true}],
"missing": {"praat": "pip install"}, "settings": {"datasets": ["choir"], "split": null, "noise": "white", "seed": 0,
"fmin": null, "fmax": null, "baseline_range_hz": [50.0, 1100.0], "ptdb_first_label": 0.022},
"versions": {"edgepitch": "0.1.0"}}"""


def test_models_and_baselines_are_scored_per_set_and_pooled(cli, tmp_path):
    pytest.importorskip("pyworld")
    pytest.importorskip("matplotlib")
    speech, song = corpus.ptdb(tmp_path / "speech"), corpus.mir_1k(tmp_path / "song")
    files = ["--json", tmp_path / "a.json", "--plot", tmp_path / "a.svg"]
    outcome = cli("eval", speech, song, "--baselines", "dio", "--snr", "inf", "--snr", -25, *files)
    assert outcome.code == 0, outcome.err
    rows = {(r["dataset"], r["snr"], r["name"]): r for r in json.loads((tmp_path / "a.json").read_text())["results"]}
    assert len(rows) == 3 * 2 * 2
    for name in ("combnet", "dio"):
        speech, song, pooled = (rows[dataset, None, name] for dataset in ("speech", "song", "pooled"))
        assert min(speech["rpa_25"], song["rpa_25"]) > 0.85
        assert pooled["rpa_25"] == pytest.approx((speech["rpa_25"] + song["rpa_25"]) / 2, abs=0.005)
        assert pooled["recordings"] == 2
        assert rows["pooled", -25, name]["pitch_f1"] < 0.5
        assert f"{100 * pooled['pitch_f1']:.2f}" in outcome.out
    assert max(map(len, outcome.out.splitlines())) <= 80
    assert "song, -25 dB SNR (white)" in (tmp_path / "a.svg").read_text()
    assert f"{edgepitch.EvalReport.load(tmp_path / 'a.json')}\n" == outcome.out


def test_the_output_of_track_serves_as_labels(cli, tmp_path):
    corpus.write_audio(tmp_path / "a.wav")
    assert cli("track", tmp_path / "a.wav", "-o", tmp_path / "a.csv").code == 0
    score = edgepitch.evaluate(tmp_path, baselines="none").results[0]
    assert (score.rpa_10, score.overall_accuracy, score.voicing_false_alarms) == (1, 1, 0)


def test_a_split_limits_scoring_to_its_test_part(cli, tmp_path):
    folder, other = corpus.plain(tmp_path / "set", "abcde"), corpus.plain(tmp_path / "other")
    split = make_split(open_dataset(folder), by="file")
    split.save(tmp_path / "run")
    for name in split.parts["training"]["set"]:
        (folder / f"{name}.csv").write_text("0,999\n0.5,999\n")
    outcome = cli("eval", folder, other, "--split", tmp_path / "run", "--baselines", "none", "--json", "-")
    pooled = json.loads(outcome.out)["results"][-1]
    assert (pooled["recordings"], pooled["rpa_50"] > 0.9) == (1, True)
    assert "Left out other" in outcome.err
    assert "which draws on set" in cli("eval", other, "--split", tmp_path / "run", "--baselines", "none").err


def test_untrained_weights_and_a_missing_baseline_are_marked(cli, tmp_path, monkeypatch):
    pytest.importorskip("onnx")
    from tests.backends.graphs import write_graph

    monkeypatch.setitem(sys.modules, "parselmouth", None)
    outcome = cli("eval", corpus.plain(tmp_path), "--model", write_graph(tmp_path), "--baselines", "praat")
    assert "stateful.fp32: onnxruntime; weights: UNTRAINED" in outcome.out
    assert "praat: missing. Run: pip install" in outcome.out


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--noise", "white"], "--snr 10"),
        (["--snr", "nan"], "An SNR lies within"),
        (["--snr", "0", "--seed", "-1"], "seed cannot be negative"),
        (["--plot", "chart.bmp"], "End the name with .png"),
        (["--json", "."], "Choose a file name"),
        (["--split", "nowhere"], "nowhere has no split.json"),
        (["--model", "absent.onnx"], "Cannot read the model"),
    ],
)
def test_a_mistake_is_named(cli, tmp_path, options, complaint):
    outcome = cli("eval", corpus.plain(tmp_path), "--baselines", "none", *options)
    assert (outcome.code, outcome.out) == (1, "")
    assert complaint in outcome.err


def test_a_version_1_report_opens(tmp_path):
    (tmp_path / "old.json").write_text(VERSION_1)
    report = edgepitch.EvalReport.load(tmp_path / "old.json")
    assert report.results[0].pitch_f1 == 0.87
    assert "choir, 5 dB SNR (white): 2 files" in str(report)


def test_a_report_with_one_field_changed_prints_or_is_refused(tmp_path):
    def read(stored):
        (tmp_path / "changed.json").write_text(json.dumps(stored))
        report = edgepitch.EvalReport.load(tmp_path / "changed.json")
        assert str(report) and report.to_json()

    assert refusals(read, with_one_field_changed(json.loads(VERSION_1))) > 500


def test_rooms_and_several_noises(cli, tmp_path):
    song, speech = corpus.mir_1k(tmp_path / "song"), corpus.fda(tmp_path / "speech")
    soundfile.write(tmp_path / "echo.wav", np.bincount([0, 1600], [0.3, 0.9]), 16000)
    options = ["--baselines", "none", "--snr", "inf", "--snr", -20, "--noise", "accompaniment", "--noise", "white"]
    outcome = cli("eval", song, speech, *options, "--rooms", tmp_path / "echo.wav", "--json", tmp_path / "a.json")
    assert "speech, in rooms, -20 dB SNR (accompaniment + white)" in outcome.out
    report = edgepitch.EvalReport.load(tmp_path / "a.json")
    # The echo is louder than the direct sound, and by then the glide has moved on.
    assert report.results[0].rpa_50 < 0.8 < edgepitch.evaluate(song, baselines="none").results[0].rpa_50


def test_the_command_has_the_defaults_of_the_function():
    options = inspect.signature(command).parameters
    for name, parameter in list(inspect.signature(edgepitch.evaluate).parameters.items())[1:]:
        assert options[name].default.default == parameter.default


def test_each_speaker_has_a_row(tmp_path):
    folder = corpus.plain(tmp_path / "choir", names=("anna/a", "anna/b", "ben/a"))
    np.savetxt(folder / "ben" / "a.csv", [(time / 100, 0 if time > 50 else 900) for time in range(99)], delimiter=",")
    with pytest.warns(edgepitch.EdgepitchWarning):
        report = edgepitch.evaluate([folder, corpus.mdb(tmp_path / "stems")], baselines="none")
    anna, ben = report.speakers
    assert (anna.speaker, anna.recordings, ben.speaker) == (
        "anna",
        2,
        "ben",
    ) and ben.pitch_f1 < 0.1 < 0.9 < anna.pitch_f1
    assert f"{100 * anna.pitch_f1:.2f}" in str(report).partition("anna")[2].partition("\n")[0]
    report.save(tmp_path / "report.json")
    assert edgepitch.EvalReport.load(tmp_path / "report.json") == report


@pytest.mark.parametrize("name", ["pooled", "ch\udcf6re"])
def test_a_folder_s_name_harms_neither_the_report_nor_its_chart(cli, tmp_path, name):
    folder = corpus.plain(tmp_path / "set").rename(tmp_path / name)
    make_split(open_dataset(folder), shares=(1, 0, 0)).save(tmp_path)
    assert Split.load((tmp_path / "split.json").rename(tmp_path / "SPLIT.JSON")) == Split.load(tmp_path)
    report = edgepitch.evaluate(folder, baselines="none")
    report.save(tmp_path / "a.json")
    for chart in ("a.png", "a.svg", "a.pdf"):
        report.plot(tmp_path / chart)
    assert edgepitch.EvalReport.load(tmp_path / "a.json") == report and str(report).count("1 file") == 2
