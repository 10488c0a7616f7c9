import onnx
import pytest
from torch import nn

from edgepitch.exporting.checks.tensorrt_rules import violations
from edgepitch.exporting.pipeline import fp32_graph
from edgepitch.exporting.precision.calibration import calibrate
from edgepitch.exporting.precision.int8_tensorrt import insert_qdq
from tests.backends.tensorrt.rtx_layers import compiled_layers
from tests.exporting import toys


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Conv1d(8, 8, 3, padding=1), nn.Conv1d(8, 8, 3, padding=1)

    def forward(self, x):
        return (self.second(self.first(x).relu()) + x).relu()


@pytest.fixture(scope="module")
def network():
    return toys.Chain(nn.Conv1d(1, 8, 16, stride=16), nn.ReLU(), Residual(), Residual())


def with_qdq(network, float_layers=()):
    graph = fp32_graph(network)
    return toys.after(insert_qdq, graph, calibrate(graph, toys.calls(network)), float_layers)


def feeding(graph, op):
    """For each node of this kind, the kinds of node that its inputs come from."""
    producers = graph.producers()
    return [[producers[name].op for name in node.inputs if name in producers] for node in graph.nodes if node.op == op]


def test_only_inputs_and_skip_connections_are_quantised(network):
    graph = with_qdq(network)
    assert feeding(graph, "Conv") + feeding(graph, "MatMul") == [["DequantizeLinear"] * 2] * 6
    assert feeding(graph, "Add") == [["Conv", "DequantizeLinear"], ["Conv", "DequantizeLinear"], ["MatMul"]]
    activations = [source for source in feeding(graph, "QuantizeLinear") if source]
    assert len(activations) == 6 and ["Conv"] not in activations  # a skip shares the pair of its block's input
    model = toys.portable_model(graph)
    assert not violations(model) and 0 < toys.error_of(model, network) < 0.06


def test_a_sum_that_no_int8_layer_reads_keeps_its_skip_in_float(network):
    assert feeding(with_qdq(network, ["head"]), "Add")[:2] == [["Conv", "DequantizeLinear"], ["Conv", "Relu"]]


def test_tensorrt_rtx_rounds_once_between_layers_and_fuses_each_sum(network, tmp_path):
    pytest.importorskip("tensorrt_rtx")
    onnx.save(toys.portable_model(with_qdq(network)), tmp_path / "residual.onnx")
    kernels = [layer["Name"] for layer in compiled_layers(tmp_path / "residual.onnx") if layer["LayerType"] == "kgen"]
    assert [name.count("Roun") for name in kernels if "Relu" in name] == [1] * 5
    assert sum("AddAddRelu" in name for name in kernels) == 2  # the bias, the skip and the activation
