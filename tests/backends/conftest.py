import pytest

from tests.backends.graphs import write_graph


@pytest.fixture(scope="session")
def models(tmp_path_factory):
    """The stateful graph, by precision."""
    pytest.importorskip("onnx")
    folder = tmp_path_factory.mktemp("models")
    return {precision: write_graph(folder, "stateful", precision) for precision in ("fp32", "fp16", "int8")}


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EDGEPITCH_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "engines"
