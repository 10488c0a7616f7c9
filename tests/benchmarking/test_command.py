import inspect
import json
import sys
from pathlib import Path

import pytest

import edgepitch
from edgepitch.backends.native.library import is_built
from edgepitch.benchmarking import models
from edgepitch.cli.bench import command
from tests.evaluation import corpus

VERSION_1 = Path(__file__).with_name("report-version-1.json")


@pytest.fixture(autouse=True)
def no_board(simulate_board):
    simulate_board(None)


def test_the_bundled_model_is_timed_at_each_precision_beside_the_baselines(cli, tmp_path, monkeypatch):
    pytest.importorskip("pyworld")
    monkeypatch.setitem(sys.modules, "librosa", None)
    outcome = cli("bench", "--seconds", 1, "--baselines", "pyin,dio", "--threads", 1, "--json", tmp_path / "a.json")
    assert outcome.code == 0, outcome.err
    stored = json.loads((tmp_path / "a.json").read_text())
    rows = {row["name"]: row for row in stored["results"]}
    kernel = {"combnet.native" + edgepitch.Tracker().hardware[3:]} if is_built() else set()
    assert set(rows) - {"combnet.pytorch"} == {"combnet.fp32", "combnet.fp16", "combnet.int8", "dio", *kernel}
    for name, row in rows.items():
        assert row["rtf"] > 0
        assert row["rpa"] > 0.8
        assert min(row["stages"]["load"], row["stages"]["predict"], row["stages"]["other"]) > 0
        assert f"\n{name} " in outcome.out
    assert rows["combnet.int8"]["latency"]["p99_ms"] >= rows["combnet.int8"]["latency"]["p50_ms"]
    assert "[baselines]" in stored["missing"]["pyin"]
    assert "pyin: missing. Run: pip install" in outcome.out
    assert (stored["device"], stored["threads"], stored["batch"]) == ("cpu", 1, 128)
    assert (stored["clocks"], stored["power"], stored["published"]) == (None, None, [])
    assert {"edgepitch", "numpy", "onnxruntime", "pyworld"} <= set(stored["versions"])
    assert stored["hardware"]["cpu"] in " ".join(outcome.out.split())
    assert max(map(len, outcome.out.splitlines())) <= 80
    assert cli("bench", "--show", tmp_path / "a.json").out == outcome.out


def test_an_export_is_timed_beside_its_checkpoint_and_a_wrong_answer_shows(cli, tmp_path):
    pytest.importorskip("torch")
    from edgepitch.checkpoints import save_checkpoint
    from edgepitch.networks.registry import create_network

    save_checkpoint(create_network("etri", {"widths": [4] * 6}), tmp_path / "small.pt")
    options = {"seconds": 0.5, "baselines": "none", "precision": "fp32", "batch": 16}
    with pytest.warns(edgepitch.EdgepitchWarning, match="untrained"):
        report = edgepitch.bench(models=tmp_path / "small.pt", **options)
    assert [(row.name, row.backend, row.trained) for row in report.results] == [
        ("small.fp32", "onnxruntime", False),
        ("small.pytorch", "pytorch", False),
    ]
    assert report.results[0].rpa < 0.5
    assert "small.fp32 (untrained)" in str(report)

    (exported,) = edgepitch.files.cache_folder("exports").glob("*/small.fp32.onnx")
    assert "small.pytorch" in cli("bench", "--model", exported, "--seconds", 0.1, "--baselines", "none").out
    (tmp_path / "small.pt").unlink()
    outcome = cli("bench", "--model", exported, "--seconds", 0.1, "--baselines", "none", "--json", "-")
    assert [row["name"] for row in json.loads(outcome.out)["results"]] == ["small.fp32"]


def test_a_checkpoint_that_cannot_run_costs_only_its_own_row(cli, tmp_path, monkeypatch):
    pytest.importorskip("torch")
    (tmp_path / "broken.pt").write_text("not a checkpoint")
    monkeypatch.setattr(models, "_eager_of", lambda _: models._eager(tmp_path / "broken.pt"))
    outcome = cli("bench", "--model", "combnet.fp32", "--seconds", 0.1, "--baselines", "none", "--json", "-")
    assert [row["name"] for row in json.loads(outcome.out)["results"]] == ["combnet.fp32"]
    assert "Left out broken.pytorch" in outcome.err


def test_a_folder_is_scored_where_it_has_labels(tmp_path):
    options = {"device": "cpu", "models": "combnet.fp32", "audio": tmp_path, "baselines": "none"}
    corpus.write_audio(tmp_path / "z.flac", 44100)
    assert edgepitch.bench(**options).results[0].rpa is None
    corpus.mir_1k(tmp_path / "songs")
    report = edgepitch.bench(**options)
    assert report.results[0].rpa > 0.9
    assert report.audio == {"source": str(tmp_path), "files": 2, "labelled_files": 1, "seconds": 2}
    assert edgepitch.bench(**options, seconds=0.5).audio["files"] == 1


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--device", "orin-nx"], "--device cpu"),
        (["--device", "tpu"], "Unknown device"),
        (["--gpu-backend", "tensorrt"], "needs a GPU"),
        (["--seconds", "0"], "Give 0.1 to"),
        (["--batch", "0"], "batch is 0"),
        (["--threads", "0"], "threads is 0"),
        (["--precision", "int4"], "Unknown precision"),
        (["--audio", "."], "holds no audio"),
        (["--model", "absent.onnx"], "Cannot read the model"),
        (["--show", "absent.json"], "Cannot read the benchmark report"),
    ],
)
def test_a_mistake_is_named(cli, tmp_path, monkeypatch, options, complaint):
    monkeypatch.chdir(tmp_path)
    outcome = cli("bench", "--baselines", "none", "--seconds", 0.1, *options)
    assert (outcome.code, outcome.out) == (1, "")
    assert complaint in outcome.err


def test_a_version_1_report_opens_prints_and_draws(cli, tmp_path):
    pytest.importorskip("matplotlib")
    report = edgepitch.BenchReport.load(VERSION_1)
    assert (report.results[0].rtf, report.results[0].power.watts, report.published[0].rtf) == (0.002, 10.0, 0.5)
    outcome = cli("bench", "--show", VERSION_1, "--plot", tmp_path / "a.svg")
    assert "example.int8.tensorrt (throttled)" in outcome.out
    for words in ("example.int8.tensorrt", "(published)", "Joules", "clocks unlocked"):
        assert words in (tmp_path / "a.svg").read_text()


def test_a_later_report_asks_for_an_upgrade(cli, tmp_path):
    (tmp_path / "new.json").write_text('{"version": 99}')
    assert "Upgrade" in cli("bench", "--show", tmp_path / "new.json").err


def test_the_command_has_the_defaults_of_the_function():
    options = inspect.signature(command).parameters
    for name, parameter in inspect.signature(edgepitch.bench).parameters.items():
        assert options[name].default.default == parameter.default


def test_a_group_of_streams_is_timed_stored_and_shown(cli, tmp_path):
    options = ["--model", "combnet.fp16", "--seconds", 0.2, "--baselines", "none", "--json", tmp_path / "a.json"]
    outcome = cli("bench", "--streams", 4, *options)
    group = edgepitch.BenchReport.load(tmp_path / "a.json").results[0].streams
    assert (group.count, group.latency.calls, group.joules_per_stream_second) == (4, 100, None)
    assert 0 < group.latency.p50_ms <= group.latency.p99_ms and group.carried > 0
    assert "carried" in outcome.out and "J per s" not in outcome.out
    assert cli("bench", "--show", tmp_path / "a.json").out == outcome.out
    assert "from 1 to 4096" in cli("bench", "--streams", 0).err
