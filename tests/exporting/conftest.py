import warnings

import pytest

import edgepitch

torch = pytest.importorskip("torch")
pytest.importorskip("onnx")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def brief(monkeypatch):
    """Exports on little audio, and with no TensorRT."""
    monkeypatch.setattr("edgepitch.exporting.pipeline.MOST_FRAMES", 200)
    monkeypatch.setattr("edgepitch.exporting.core.sample_audio._SYNTHESISED_SECONDS", 10)
    monkeypatch.setattr("edgepitch.exporting.pipeline.compile_check", lambda path: None)


@pytest.fixture
def export_network(brief, monkeypatch, tmp_path):
    """Export a network object, as ``tmp_path/toy.*.onnx``."""
    from edgepitch import export

    def run(network, **options):
        monkeypatch.setattr("edgepitch.exporting.pipeline.load_checkpoint", lambda path, key: network)
        return export("toy", tmp_path, **options)

    return run


@pytest.fixture
def export(brief, tmp_path):
    """Export on little audio, by default in FP32 alone. The report holds the warnings."""

    def run(model, spec, precision="fp32", **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", edgepitch.EdgepitchWarning)
            return edgepitch.export(model, tmp_path / "out", spec=spec, precision=precision, **options)

    return run
