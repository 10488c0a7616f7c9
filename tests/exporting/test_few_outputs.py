import pytest
from torch import nn

from edgepitch.exporting.calibration import calibrate
from edgepitch.exporting.few_outputs import with_unfolded_convolutions
from edgepitch.exporting.graph import fp32_graph
from edgepitch.exporting.int8_cpu import cpu_graph
from edgepitch.exporting.layers import macs_per_frame
from tests.exporting import toys


def ending_in(padding, convolution):
    """Fifteen positions of four channels reach the padding."""
    return toys.Chain(nn.Sequential(nn.Conv1d(1, 4, 9), nn.MaxPool1d(16)), nn.ConstantPad1d(padding, 0.0), convolution)


def products_of(graph):
    return [node for node in graph.nodes if node.layer == "layers.2" and node.attributes.get("group") == 1]


@pytest.mark.parametrize("padding", [(0, 0), (1, 1)])
def test_a_convolution_with_few_outputs_is_one_exact_product(padding):
    network = ending_in(padding, nn.Conv1d(4, 8, 12))
    unfolded = with_unfolded_convolutions(fp32_graph(network), ())
    (node,) = products_of(unfolded)
    assert unfolded.constants[node.inputs[1]].shape == (8, 4 * 12, 1, 1)
    assert toys.error_of(unfolded.to_model(), network) < 1e-4


@pytest.mark.parametrize(("padding", "taps", "bias"), [((0, 0), 12, True), ((1, 3), 16, True), ((4, 0), 16, False)])
def test_four_outputs_of_a_wide_layer_take_nine_products_for_sixteen(padding, taps, bias):
    network = ending_in(padding, nn.Conv1d(4, 128, taps, bias=bias))
    graph = with_unfolded_convolutions(fp32_graph(network), ())
    assert sum(macs_per_frame(graph, node) for node in products_of(graph)) == 4 * 4 * 128 * taps * 9 // 16
    assert toys.error_of(graph.to_model(), network) < 1e-4
    assert toys.error_of(cpu_graph(graph, calibrate(graph, toys.calls(network)), ()).to_model(), network) < 0.1
