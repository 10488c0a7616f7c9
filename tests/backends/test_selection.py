import os
import shutil
import sys

import numpy as np
import pytest

from edgepitch import EdgepitchError, EdgepitchWarning
from edgepitch.backends.selection import open_backend
from edgepitch.description import METADATA_KEY
from edgepitch.exporting.pipeline import write_fp32
from edgepitch.model_files.metadata import EXPORT_KEY, MAX_MODEL_BYTES, read_description, read_metadata
from edgepitch.model_files.names import bundled_model
from tests.backends.running import session_of
from tests.networks.small import small_network
from tests.simulated_gpu import simulated_gpu

onnx = pytest.importorskip("onnx")


def copy_of_bundled(path, **metadata):
    model = onnx.load(bundled_model())
    entries = {**read_metadata(bundled_model()), **metadata}
    del model.metadata_props[:]
    onnx.helper.set_model_props(model, {key: value for key, value in entries.items() if value is not None})
    onnx.save(model, path)
    return path


def test_metadata_is_read_as_onnx_reads_it(tmp_path):
    path = copy_of_bundled(tmp_path / "a.onnx", note="ünïcode " * 50, blank="")
    assert read_metadata(path) == {entry.key: entry.value for entry in onnx.load(path).metadata_props}


@pytest.mark.parametrize(("name", "precision"), [(None, "fp32"), ("combnet", "fp32"), ("combnet.int8", "int8")])
def test_the_bundled_model_by_name(name, precision):
    backend = open_backend(name)
    assert (backend.hardware[:3], backend.description.precision) == ("cpu", precision)


def test_files_that_are_not_models(tmp_path):
    copy_of_bundled(tmp_path / "foreign.onnx", **{METADATA_KEY: None})
    (tmp_path / "cut.onnx").write_bytes(bundled_model().read_bytes()[:5000])
    (tmp_path / "text.onnx").write_text("version https://git-lfs.github.com/spec/v1")
    with open(tmp_path / "huge.onnx", "wb") as sparse:
        sparse.truncate(MAX_MODEL_BYTES + 1)
    causes = {
        "foreign": "no description",
        "cut": "cut short",
        "text": "not an ONNX",
        "huge": "1 GiB",
        "absent": "No such",
    }
    for name, cause in causes.items():
        with pytest.raises(EdgepitchError, match=cause):
            open_backend(tmp_path / f"{name}.onnx")


def test_the_cpus_form_of_int8_is_used_only_if_the_same_export_wrote_it(tmp_path):
    asked = copy_of_bundled(tmp_path / "a.int8.onnx", **{EXPORT_KEY: "one"})
    sibling = copy_of_bundled(tmp_path / "a.int8-cpu.onnx", **{EXPORT_KEY: "one"})
    backend = open_backend(asked, "cpu")
    assert "int8-cpu" in backend.name
    copy_of_bundled(sibling, **{EXPORT_KEY: "another"})
    backend = open_backend(asked, "cpu")
    assert "int8-cpu" not in backend.name


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="needs Linux")
def test_threads_are_as_asked_or_follow_the_affinity(monkeypatch, tmp_path):
    model = write_fp32(small_network("harmof0"), tmp_path / "whole-clip.onnx")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 2, 5})
    kept = [open_backend(model, "cpu", threads=1)]
    for threads, workers in ((1, 0), (None, 2)):
        before = set(os.listdir("/proc/self/task"))
        kept.append(open_backend(model, "cpu", threads=threads))
        assert len(set(os.listdir("/proc/self/task")) - before) == workers


@pytest.mark.parametrize("frames", [1, 2, 65, 128])
def test_frames_shared_among_threads_come_back_in_order(frames, tmp_path):
    model = write_fp32(small_network("etri"), tmp_path / "frame-wise.onnx")
    alone, shared = (open_backend(model, "cpu", threads=threads) for threads in (1, 3))
    features = np.random.default_rng(0).normal(size=(frames, *alone.description.front_end.shape)).astype(np.float32)
    expected = np.concatenate([session_of(alone).run(frame[None])["scores"] for frame in features])
    forwards, backwards = (outputs["scores"] for outputs in session_of(shared).run_all([features, features[::-1]]))
    np.testing.assert_allclose([forwards, backwards[::-1]], [expected, expected], atol=1e-5)


def test_what_cannot_be_had_is_an_error(tmp_path):
    shutil.copy(bundled_model(), tmp_path / "a.pt")
    for model, backend, options, remedy in [
        (None, "tensorr", {}, "Did you mean 'tensorrt'"),
        (bundled_model(), "pytorch", {}, "runs checkpoints"),
        (tmp_path / "a.pt", "cpu", {}, "edgepitch export"),
        (None, "cpu", {"threads": 0}, "1 to 1024"),
        (None, "cpu", {"batch": 0}, "such as 128"),
    ]:
        with pytest.raises(EdgepitchError, match=remedy):
            open_backend(model, backend, **options)


@pytest.fixture
def larger_model(tmp_path):
    from tests.backends import graphs

    path = graphs.write_graph(tmp_path, graphs.KINDS[0])
    assert read_description(path).network != "combnet"
    return path


def test_on_a_jetson_auto_takes_tensorrt_except_for_the_bundled_network(simulate_board, larger_model):
    simulate_board("orin-nx")
    with simulated_gpu("10.3"):
        backend = open_backend(larger_model)
        backend.close()
        assert "tensorrt" in backend.name.lower() and open_backend(None).hardware.startswith("cpu")


def test_on_a_jetson_without_tensorrt_auto_says_why_it_takes_the_cpu(simulate_board, larger_model, monkeypatch):
    simulate_board("orin-nx")
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    with pytest.warns(EdgepitchWarning, match="Using the CPU.*tensorrt cannot be imported"):
        assert open_backend(larger_model).hardware == "cpu"
    with pytest.raises(EdgepitchError, match="tensorrt cannot be imported"):
        open_backend(larger_model, "tensorrt")
