import pytest
from torch import nn

from edgepitch.exporting.cpu_int8.quantise import quantise_for_cpu
from edgepitch.exporting.cpu_int8.short_output_conv import unfold_short_output_convs
from edgepitch.exporting.pipeline import fp32_graph
from edgepitch.exporting.precision.calibration import calibrate
from edgepitch.exporting.precision.layers import macs_per_frame
from tests.exporting import toys


def ending_in(padding, convolution):
    """Fifteen positions of four channels reach the padding."""
    return toys.Chain(nn.Sequential(nn.Conv1d(1, 4, 9), nn.MaxPool1d(16)), nn.ConstantPad1d(padding, 0.0), convolution)


def products_of(graph):
    return [node for node in graph.nodes if node.layer == "layers.2" and node.attributes.get("group") == 1]


@pytest.mark.parametrize("padding", [(0, 0), (1, 1)])
def test_a_convolution_with_few_outputs_is_one_exact_product(padding):
    network = ending_in(padding, nn.Conv1d(4, 8, 12))
    unfolded = toys.after(unfold_short_output_convs, fp32_graph(network), ())
    (node,) = products_of(unfolded)
    assert unfolded.constants[node.inputs[1]].shape == (8, 4 * 12, 1, 1)
    assert toys.error_of(unfolded.to_model(), network) < 1e-4


@pytest.mark.parametrize(("padding", "taps", "bias"), [((0, 0), 12, True), ((1, 3), 16, True), ((4, 0), 16, False)])
def test_four_outputs_of_a_wide_layer_take_nine_products_for_sixteen(padding, taps, bias):
    network = ending_in(padding, nn.Conv1d(4, 128, taps, bias=bias))
    graph = toys.after(unfold_short_output_convs, fp32_graph(network), ())
    assert sum(macs_per_frame(graph, node) for node in products_of(graph)) == 4 * 4 * 128 * taps * 9 // 16
    assert toys.error_of(graph.to_model(), network) < 1e-4
    assert (
        toys.error_of(
            toys.after(quantise_for_cpu, graph, calibrate(graph, toys.calls(network)), ()).to_model(), network
        )
        < 0.1
    )
