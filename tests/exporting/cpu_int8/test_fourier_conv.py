import numpy as np
import pytest
from torch import nn

from edgepitch.exporting.cpu_int8.fourier_conv import Blocks, fourier_basis, plan_blocks, use_fourier_convs
from edgepitch.exporting.cpu_int8.quantise import quantise_for_cpu
from edgepitch.exporting.pipeline import fp32_graph
from edgepitch.exporting.precision.calibration import calibrate
from edgepitch.exporting.precision.layers import total_macs
from tests.exporting import toys


def around(*layers):
    return toys.Chain(nn.Conv1d(1, 32, 9), *layers, nn.ReLU(), nn.MaxPool1d(8))


def test_the_basis_is_orthonormal():
    basis = fourier_basis(12)
    np.testing.assert_allclose(basis @ basis.T, np.eye(12), atol=1e-12)


@pytest.mark.parametrize(
    ("padding", "bias", "blocks"),
    [
        ((0, 0), True, Blocks(1, 252, 220)),
        ((15, 16), True, Blocks(4, 96, 64)),
        ((5, 0), False, Blocks(6, 68, 37)),
        ((2, 3), True, Blocks(3, 104, 72)),
        ((0, 0), False, Blocks(1, 248, 215)),
    ],
)
def test_blocks_are_exact_in_float(padding, bias, blocks):
    network = around(nn.ConstantPad1d(padding, 0.0), nn.Conv1d(32, 8, 32, bias=bias))
    graph = fp32_graph(network)
    (node,) = (node for node in graph.nodes if node.layer == "layers.2")
    assert toys.error_of(toys.after(use_fourier_convs, graph, {node: blocks}).to_model(), network) < 1e-4


def test_a_long_kernel_takes_far_fewer_products_all_in_int8(tmp_path):
    network = around(nn.Conv1d(32, 64, 32, padding=4))
    graph = fp32_graph(network)
    in_blocks = toys.after(use_fourier_convs, graph, plan_blocks(graph, ()))
    model = toys.after(quantise_for_cpu, in_blocks, calibrate(in_blocks, toys.calls(network)), ()).to_model()
    running = toys.optimised_operators(model, tmp_path)
    assert running.count("QuantizeLinear") == 1 and not {"Conv", "DequantizeLinear"}.intersection(running)
    assert toys.error_of(model, network) < 0.15
    (blocks,) = plan_blocks(graph, ()).values()
    assert blocks.number * total_macs(in_blocks, without={"layers.0", "head"}) < total_macs(graph) / 3


def test_the_outputs_past_the_last_block_are_computed_directly_in_int8():
    network = toys.Chain(
        nn.Conv1d(1, 32, 32), nn.Conv1d(32, 64, 32), nn.ReLU(), nn.MaxPool1d(2), nn.LayerNorm([64, 97])
    )
    graph = fp32_graph(network)
    plans = plan_blocks(graph, ())
    (blocks,) = plans.values()
    assert blocks.number * blocks.step == 194 - 2
    in_blocks = toys.after(use_fourier_convs, graph, plans)
    model = toys.after(quantise_for_cpu, in_blocks, calibrate(in_blocks, toys.calls(network)), ()).to_model()
    operators = toys.operators(model)
    assert operators.index("MaxPool") < operators.index("DequantizeLinear")
    assert toys.error_of(model, network) < 0.15


@pytest.mark.parametrize(("taps", "count"), [(32, 4), (38, 3), (45, 3)])
def test_every_product_suits_the_fastest_kernel(taps, count):
    """A fourth product gives the outputs past the last block."""
    graph = fp32_graph(around(nn.Conv1d(32, 64, taps)))
    plans = plan_blocks(graph, ())
    in_blocks = toys.after(use_fourier_convs, graph, plans)
    products = [node for node in in_blocks.nodes if node.op == "Conv" and node.layer == "layers.1"]
    assert [len(in_blocks.constants[node.inputs[1]]) % 8 for node in products] == [0] * count


@pytest.mark.parametrize("settings", [{"kernel_size": 3}, {"stride": 2}, {"dilation": 2}, {"groups": 2}])
def test_other_convolutions_are_left_alone(settings):
    assert not plan_blocks(fp32_graph(around(nn.Conv1d(32, 64, **{"kernel_size": 32, **settings}))), ())
