import dataclasses
import json
import os
import re
import shutil
import subprocess
import sys
from unittest import mock

import pytest

import edgepitch
from edgepitch.backends import plans
from edgepitch.backends.selection import open_backend
from edgepitch.backends.tensorrt import building
from edgepitch.backends.tensorrt.cache import Entry, Key, sha256
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from tests.backends.graphs import write_graph
from tests.simulated_gpu import simulated_gpu
from tests.simulated_gpu.runtime import header_of


@pytest.fixture(autouse=True)
def on_an_orin_nx(simulate_board):
    simulate_board("orin-nx")


class Rebuilding(Exception):
    pass


@pytest.fixture(scope="module")
def first_cache():
    return {}


@pytest.fixture
def engine(models, first_cache, empty_cache, tmp_path_factory, monkeypatch):
    """An FP32 engine in a cache of its own. From here on, starting a build raises ``Rebuilding``."""
    with simulated_gpu("10.3"):
        if not first_cache:
            edgepitch.build(models["fp32"])
            first_cache["folder"] = shutil.copytree(empty_cache, tmp_path_factory.mktemp("built") / "engines")
        shutil.copytree(first_cache["folder"], empty_cache, dirs_exist_ok=True)
        monkeypatch.setattr(building, "_run_child", mock.Mock(side_effect=Rebuilding))
        return edgepitch.build(models["fp32"])[0]


def nothing_cached(folder):
    return not {path.suffix for path in folder.iterdir()} & {".engine", ".json"}


def test_the_command_builds_the_boards_plan_and_reports(cli, empty_cache):
    with simulated_gpu("8.5"):
        outcome = cli("build", "--device", "orin-nx")
        again = cli("build")
    assert outcome.code == 0, outcome.err
    assert outcome.out.count("TensorRT 8.5.2.2, Orin NX 16GB, 8 SMs") == 9
    calls = ["1 stream of 320 to 40960 samples", "1 stream of 320 samples", "1 to 16 streams of 320 to 2560 samples"]
    assert re.findall(r"calls +(.*)", outcome.out) == 3 * calls
    layers = re.findall(r"layers +\d+ (\w+).*\n  agreement  0.\d\d cents", outcome.out)
    assert layers == 3 * ["fp16"] + 3 * ["int8"] + 3 * ["fp32"]
    assert (outcome.err.count("Building"), again.err, again.out) == (9, "", outcome.out)
    for path in empty_cache.glob("*.engine"):
        assert header_of(path.read_bytes())["workspace"] == plans.load_plan("orin-nx").workspace_mib << 20
        assert "Layers" in path.with_suffix(".log").read_text()
    assert [path.read_bytes() for path in empty_cache.glob("*.timing")] == [b"+" * 9]


def test_the_back_end_uses_what_build_cached_under_any_file_name(engine, models, tmp_path):
    with simulated_gpu("10.3"):
        backend = open_backend(shutil.copy(models["fp32"], tmp_path / "renamed.onnx"), "tensorrt")
        backend.close()
    assert [*backend.runners[0].engines.values()] == [dataclasses.replace(engine, others=())]


@pytest.mark.parametrize("change", ["tensorrt", "sm count", "module", "batch", "onnx", "force"])
def test_an_engine_for_anything_else_is_not_used(engine, models, tmp_path, simulate_board, change):
    if change == "module":
        simulate_board("orin-nano")
    model = write_graph(tmp_path, settings={"retrained": True}) if change == "onnx" else models["fp32"]
    gpu = simulated_gpu("11" if change == "tensorrt" else "10.3", sm_count=4 if change == "sm count" else 8)
    with gpu, pytest.raises(Rebuilding):
        edgepitch.build(model, batch=64 if change == "batch" else None, force=change == "force")


DAMAGE = {
    "truncated": lambda engine, record: engine.write_bytes(engine.read_bytes()[:-1]),
    "one byte changed": lambda engine, record: engine.write_bytes(engine.read_bytes()[:-1] + b"?"),
    "deleted": lambda engine, record: engine.unlink(),
    "record never written": lambda engine, record: record.unlink(),
    "record cut short": lambda engine, record: record.write_text(record.read_text()[:50]),
    "another version's": lambda engine, record: record.write_text(record.read_text().replace("10.3.0", "8.5.2.2")),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_built_again_and_never_loaded(engine, models, damage):
    DAMAGE[damage](engine.path, engine.path.with_suffix(".json"))
    with simulated_gpu("10.3"), pytest.raises(Rebuilding):
        open_backend(models["fp32"], "tensorrt")


def test_an_engine_that_tensorrt_still_refuses_gets_the_rebuild_command(engine, models):
    foreign, record = engine.path.read_bytes().replace(b"10.3.0", b"10.3.1"), engine.path.with_suffix(".json")
    engine.path.write_bytes(foreign)
    record.write_text(json.dumps({**json.loads(record.read_text()), "sha256": sha256(foreign)}))
    with simulated_gpu("10.3"), pytest.raises(EdgepitchError, match=r"Version tag.*edgepitch build .* --force"):
        open_backend(models["fp32"], "tensorrt")


def test_a_version_1_record_opens(empty_cache):
    entry = Entry(Key("ab", "10.3.0", "Orin NX 16GB", 8, ((1, 1), (1, 128))), "combnet-fp16")
    empty_cache.mkdir(parents=True)
    (empty_cache / "combnet-fp16-81c53d0ec16707ea.engine").write_bytes(b"abc")
    (empty_cache / "combnet-fp16-81c53d0ec16707ea.json").write_text(
        """{"version": 1, "precision": "fp16", "layers": {"fp16": 9}, "agreement": {"cents": 0.5, "confidence": 0.01},
        "key": {"onnx_sha256": "ab", "tensorrt": "10.3.0", "module": "Orin NX 16GB", "sm_count": 8,
                "profiles": [[1, 1], [1, 128]]},
        "sha256": "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"}"""
    )
    engine, serialised = entry.load()
    assert (engine.layers, engine.agreement.cents, serialised) == ({"fp16": 9}, 0.5, b"abc")


def test_two_builds_at_once_make_each_engine_once(models, empty_cache):
    command = [sys.executable, "-m", "edgepitch", "build", os.fspath(models["fp32"])]
    with simulated_gpu("10.3"):
        builds = [subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) for _ in "ab"]
        outputs, errors = zip(*(process.communicate() for process in builds))
    assert [process.returncode for process in builds] == [0, 0], errors
    assert outputs[0] == outputs[1] and "".join(errors).count("Building") == 2


@pytest.mark.parametrize(
    ("fault", "precision", "message", "logged"),
    [
        ("crash", "int8", r"crashed \(Segmentation fault\)", "checkLinks::218"),
        ("killed", "fp32", "lack of memory", "Building stateful.fp32.onnx"),
        ("no-int8", "int8", r"no layer in INT8 \(1 fp16, 2 fp32\)", "Layers"),
        ("ignores-pins", "fp16", "infinity or NaN", "Layers"),
    ],
)
def test_a_bad_build_leaves_a_log_and_no_engine(models, empty_cache, fault, precision, message, logged):
    with simulated_gpu("8.5", fault=fault), pytest.raises(EdgepitchError, match=message) as raised:
        edgepitch.build(models[precision])
    (log,) = empty_cache.glob("*.log")
    assert str(log) in str(raised.value) and logged in log.read_text()
    assert nothing_cached(empty_cache)


def test_layers_that_do_no_arithmetic_do_not_excuse_a_missing_precision(models, empty_cache):
    with simulated_gpu("10.3", fault="no-int8"), pytest.raises(EdgepitchError, match=r"INT8 \(1 fp16, 2 fp32\)"):
        edgepitch.build(models["int8"])


def test_a_precision_that_cannot_be_read_back_is_said_to_be_unconfirmed(models, empty_cache):
    with simulated_gpu("8.5", fault="hides-types"), pytest.warns(EdgepitchWarning, match="unconfirmed"):
        assert edgepitch.build(models["int8"])[0].layers == {"hidden": 1}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--device", "agx-orin"], "--device orin-nx"),
        (["--device", "cpu"], "needs no engine"),
        (["--device", "orin"], "Did you mean"),
        (["--batch", "0"], "such as 128"),
        (["absent.onnx"], "Cannot read the model"),
        ([__file__], "not an ONNX file"),
    ],
)
def test_bad_arguments_name_the_remedy(cli, arguments, message):
    outcome = cli("build", *arguments)
    assert outcome.code == 1 and message in outcome.err


def test_a_cache_that_cannot_be_written_names_the_variable(models, monkeypatch):
    monkeypatch.setenv("EDGEPITCH_CACHE", __file__)
    with simulated_gpu(), pytest.raises(EdgepitchError, match="EDGEPITCH_CACHE"):
        edgepitch.build(models["fp32"])


@pytest.mark.parametrize(("missing", "remedy"), [("tensorrt", "python3"), ("pycuda.driver", "/usr/local/cuda/bin")])
def test_a_missing_package_gets_this_boards_remedy(models, missing, remedy):
    with simulated_gpu():
        sys.modules[missing] = None
        with pytest.raises(EdgepitchError, match=f"{missing} cannot be imported.*{remedy}"):
            open_backend(models["fp32"], "tensorrt")


def test_a_desktop_gpu_is_known_by_its_name(models, simulate_board, empty_cache):
    simulate_board(None)
    with simulated_gpu("11", name="NVIDIA GeForce RTX 4070", sm_count=46):
        (engine,) = edgepitch.build(models["fp16"], device="cuda")
    assert (engine.key.module, engine.key.sm_count) == ("NVIDIA GeForce RTX 4070", 46)


def test_an_onnxruntime_built_for_numpy_1_is_named_before_the_build_starts(models, empty_cache, tmp_path):
    (tmp_path / "onnxruntime.py").write_text("raise ImportError('numpy.core.multiarray failed to import')")
    with simulated_gpu(), pytest.raises(EdgepitchError, match='pip install "numpy<2"'):
        sys.path.insert(0, str(tmp_path))
        edgepitch.build(models["fp32"])
    assert not list(empty_cache.glob("*.timing"))
