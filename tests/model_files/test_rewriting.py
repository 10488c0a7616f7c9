import functools

import pytest

from edgepitch.model_files.metadata import read_description
from edgepitch.model_files.rewriting import casts_to_fp16, with_casts_folded, with_sizes_fixed
from tests.backends.graphs import write_graph
from tests.mutations import refusals, with_bytes_changed

onnx = pytest.importorskip("onnx")
COUNT = 500


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """A stateful graph with both kinds of cast. Its weights are cut short, so that damage falls on its structure."""
    model = onnx.load(write_graph(tmp_path_factory.mktemp("graph"), precision="fp16"))
    for tensor in model.graph.initializer:
        tensor.raw_data = tensor.raw_data[:8]
    (half,) = (tensor for tensor in model.graph.initializer if tensor.data_type == onnx.TensorProto.FLOAT16)
    model.graph.node.append(onnx.helper.make_node("Cast", [half.name], ["whole"], to=onnx.TensorProto.FLOAT))
    return model.SerializeToString()


@pytest.mark.parametrize(
    "read", [with_casts_folded, casts_to_fp16, functools.partial(with_sizes_fixed, sizes={"frames": 1})]
)
def test_a_damaged_graph_gives_a_result_or_an_error(model, read):
    assert read(model)
    assert 0 < refusals(read, with_bytes_changed(model, COUNT)) < COUNT


def test_a_damaged_file_gives_a_description_or_an_error(model, tmp_path):
    def read(data):
        (tmp_path / "model.onnx").write_bytes(data)
        return read_description(tmp_path / "model.onnx")

    assert read(model).network == "stateful"
    assert 0 < refusals(read, with_bytes_changed(model, COUNT)) < COUNT
