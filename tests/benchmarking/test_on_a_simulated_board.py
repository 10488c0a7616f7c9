"""The whole command against the simulated board and GPU. That checks what it does and says, and nothing of speed."""

import json
import signal
import sys

import pytest

import edgepitch
from edgepitch.benchmarking import timing
from edgepitch.errors import EdgepitchError
from tests.backends.graphs import write_graph
from tests.simulated_gpu import simulated_gpu
from tests.simulated_gpu.providers import simulated_providers

pytest.importorskip("onnx")


@pytest.fixture
def bench(cli, tmp_path):
    def run(*options):
        outcome = cli("bench", "--seconds", 1, "--json", tmp_path / "report.json", *options)
        assert outcome.code == 0, outcome.err
        assert max(map(len, outcome.out.splitlines())) <= 80
        return " ".join(outcome.out.split()), outcome.err, json.loads((tmp_path / "report.json").read_text())

    return run


@pytest.fixture
def small(tmp_path):
    return ["--model", write_graph(tmp_path, precision="fp16"), "--baselines", "none"]


def while_timing(monkeypatch, action):
    """Do something each time that a model tracks a file."""
    track = timing.with_model
    monkeypatch.setattr(timing, "with_model", lambda *arguments: (action(), track(*arguments))[1])


@pytest.mark.parametrize(
    ("name", "mode", "jetpack", "tensorrt", "idle_watts", "published"),
    [
        ("agx-orin", "MODE_50W", "JetPack 5", "8.5", 10, [0.0074, 0.556, 0.0566, 0.0186]),
        ("orin-nx", "25W", "JetPack 6", "10.3", 6, [0.0143, 0.585, 0.0624, 0.0203]),
    ],
)
def test_the_first_run_builds_locks_measures_and_restores(
    bench, simulate_board, monkeypatch, name, mode, jetpack, tensorrt, idle_watts, published
):
    pytest.importorskip("pyworld")
    board = simulate_board(name, mode)
    before, during = board.settings(), set()
    while_timing(monkeypatch, lambda: during.add((board.locked, board.mode["name"])))
    with simulated_gpu(tensorrt):
        text, errors, report = bench("--device", name, "--baselines", "dio")
    assert during == {(True, "MAXN")}
    assert (board.settings(), board.rebooted) == (before, False)

    rows = {row["name"]: row for row in report["results"]}
    assert [key for key, row in rows.items() if row["processor"] == "gpu"] == [
        "combnet.fp16.tensorrt",
        "combnet.int8.tensorrt",
    ]
    assert {"combnet.fp32", "combnet.fp16", "combnet.int8", "dio"} <= set(rows)
    for precision in ("fp16", "int8"):
        row = rows[f"combnet.{precision}.tensorrt"]
        assert row["engine"]["layers"][precision] > 0
        assert row["rpa"] == pytest.approx(rows["combnet.fp32"]["rpa"], abs=0.03)
        assert 0 < row["latency"]["p50_ms"] <= row["latency"]["p99_ms"]
    assert report["power"]["idle_watts"] == pytest.approx(idle_watts, rel=0.01)
    assert all(row["power"]["joules_per_audio_second"] > 0 for row in rows.values())
    assert [row["rtf"] for row in report["published"]] == published
    assert report["versions"]["tensorrt"].startswith(tensorrt)
    for words in (jetpack, "clocks locked by this run, mode MAXN", "Published for this board, not measured here"):
        assert words in text
    assert "throttled" not in text + errors


def test_power_is_that_of_the_timed_runs_and_throttling_is_told(bench, small, simulate_board, monkeypatch):
    board = simulate_board("orin-nx")
    calls = []

    def work():
        calls.append(board.set_rails(VDD_IN=9000))
        if len(calls) == 3:
            board.overheat()

    while_timing(monkeypatch, work)
    text, errors, report = bench("--device", "cpu", *small)
    assert (report["power"]["idle_watts"], report["results"][0]["power"]["watts"]) == pytest.approx((6, 9), rel=0.01)
    assert "throttled)" in text
    assert "The board throttled during stateful.fp16" in errors
    assert "not the fastest" in text


@pytest.mark.parametrize("asked", [True, False])
def test_figures_without_a_lock_are_marked(bench, small, simulate_board, asked):
    board = simulate_board("orin-nano")
    if asked:
        board.fault("not-root")
    text, errors, report = bench("--device", "cpu", "--lock-clocks" if asked else "--no-lock-clocks", *small)
    assert "clocks unlocked" in text
    assert ("sudo jetson_clocks" in errors) == asked
    assert (report["clocks"]["locked"], report["published"]) == (False, [])


def test_the_board_is_restored_after_an_interruption_or_a_failed_build(cli, small, simulate_board, monkeypatch):
    def interrupt():
        assert board.locked
        raise KeyboardInterrupt

    board = simulate_board("orin-nx", "25W")
    before = board.settings()
    with monkeypatch.context() as patch:
        while_timing(patch, interrupt)
        assert cli("bench", "--device", "cpu", "--seconds", 0.1, *small).code == 130
    assert board.settings() == before
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    assert "--device cpu" in cli("bench", "--seconds", 0.1, *small).err
    assert board.settings() == before


def test_an_engine_that_fails_is_named_and_costs_no_other_row(bench, small, simulate_board, tmp_path, monkeypatch):
    monkeypatch.setenv("EDGEPITCH_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    simulate_board("orin-nx")
    with simulated_gpu("10.3", fault="no-int8"):
        text, errors, report = bench("--model", write_graph(tmp_path, precision="int8").name, *small)
    assert [row["name"] for row in report["results"]] == ["stateful.fp16.tensorrt", "stateful.int8", "stateful.fp16"]
    assert "no layer in INT8" in " ".join(errors.split())
    assert "stateful.int8.tensorrt: missing. Run: edgepitch build stateful.int8.onnx --batch 128" in text


@pytest.mark.parametrize(("fault", "on_gpu"), [("fp32-only", ["stateful.fp32.tensorrt"]), ("no-driver", [])])
def test_with_no_engine_fp32_is_tried_and_the_rest_is_still_printed(
    cli, simulate_board, tmp_path, monkeypatch, fault, on_gpu
):
    pytest.importorskip("pyworld")
    monkeypatch.setenv("EDGEPITCH_CACHE", str(tmp_path / "cache"))
    on_cpu = [write_graph(tmp_path, precision=precision).stem for precision in ("fp32", "fp16", "int8")]
    board = simulate_board("orin-nx")
    before, saved = board.settings(), tmp_path / "report.json"
    with simulated_gpu("8.5", fault=fault):
        outcome = cli("bench", "--model", tmp_path, "--seconds", 0.5, "--baselines", "dio", "--json", saved)
    report, measured = json.loads(saved.read_text()), [*on_gpu, *on_cpu, "dio"]
    assert outcome.code == 1 and board.settings() == before
    assert [row["name"] for row in report["results"]] == measured and all(name in outcome.out for name in measured)
    assert set(report["missing"]) == {f"{name}.tensorrt" for name in on_cpu} - set(on_gpu)
    assert ("in that precision" if on_gpu else "no CUDA-capable device") in outcome.err


def test_a_gpu_that_fails_while_being_timed_costs_no_other_row(simulate_board, tmp_path):
    simulate_board("orin-nx")
    with pytest.raises(EdgepitchError, match="no CUDAExecutionProvider") as raised:
        edgepitch.bench(models=write_graph(tmp_path), seconds=0.5, baselines="none", gpu_backend="ort-cuda")
    assert [row.name for row in raised.value.report.results] == ["stateful.fp32"]


@pytest.mark.parametrize(
    ("call", "number"),
    [("build", signal.SIGINT), ("load", signal.SIGINT), ("run", signal.SIGINT), ("run", signal.SIGTERM)],
)
def test_a_signal_inside_tensorrts_logger_stops_the_run_and_restores_the_board(
    cli, small, simulate_board, tmp_path, monkeypatch, call, number
):
    board = simulate_board("orin-nx", "25W")
    before = board.settings()
    if call == "build":
        monkeypatch.setenv("EDGEPITCH_CACHE", str(tmp_path / "cache"))
    else:
        with simulated_gpu():
            edgepitch.build(small[1])
    with simulated_gpu(interrupt=(call, number)):
        outcome = cli("bench", "--seconds", 0.1, *small)
    assert (outcome.code, outcome.out) == (128 + number, "")
    assert board.calls("jetson_clocks") and board.settings() == before


def test_another_board_is_refused(cli, simulate_board):
    simulate_board("orin-nx")
    assert "Use --device orin-nx" in cli("bench", "--device", "agx-orin").err


@pytest.mark.parametrize(("backend", "simulation"), [("tensorrt", simulated_gpu), ("ort-cuda", simulated_providers)])
def test_a_desktop_gpu_is_timed_beside_the_cpu(bench, small, simulate_board, backend, simulation):
    simulate_board(None)
    with simulation():
        text, _, report = bench("--device", "cuda", "--gpu-backend", backend, *small)
    assert [row["name"] for row in report["results"]] == [f"stateful.fp16.{backend}", "stateful.fp16"]
    assert f"GPU: {report['hardware']['gpu']}" in text
    assert (report["clocks"], report["power"], report["published"]) == (None, None, [])


def test_a_group_of_streams_has_its_joules_on_a_board(bench, small, simulate_board):
    simulate_board("orin-nx")
    with simulated_gpu():
        text, errors, report = bench("--streams", 2, *small)
    assert [row["processor"] for row in report["results"]] == ["gpu", "cpu"]
    for group in (row["streams"] for row in report["results"]):
        assert group["joules_per_stream_second"] * group["carried"] == pytest.approx(6, rel=0.01)
    assert "carried of each" in text and "each stream takes its own call" in " ".join(errors.split())
