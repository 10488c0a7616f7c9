"""Each pass of this folder by itself, on a hand-made graph."""

from functools import partial

import numpy as np

from edgepitch.exporting.core.pass_runner import run_passes
from edgepitch.exporting.precision.calibration import calibrate, channel_peaks
from edgepitch.exporting.precision.channel_equalisation import equalise_channels
from edgepitch.exporting.precision.fp16 import convert_to_fp16
from edgepitch.exporting.precision.int8_tensorrt import insert_qdq
from edgepitch.exporting.precision.pinning import pin_spectrum_and_decoding
from tests.exporting.hand_made import calls, graph_of, integers, ops, random, rewritten


def two_layers(op, x):
    return op("Softmax", op("MatMul", op("Relu", op("MatMul", x, random(64, 16), layer="a")), random(16, 8), layer="b"))


def test_fp16_leaves_out_the_float_layers_and_what_sums_many_values():
    graph = graph_of(two_layers)
    mixed = rewritten(
        graph, partial(convert_to_fp16, calibration=calibrate(graph, calls()), float_layers=["a"]), error=0.01
    )
    assert ops(mixed) == ["MatMul", "Relu", "Cast", "MatMul", "Cast", "Softmax"]
    assert {value.shape: value.dtype for value in mixed.constants.values()} == {
        (64, 16): np.float32,
        (16, 8): np.float16,
    }


def test_qdq_rounds_the_input_and_the_weights_of_each_converted_layer():
    graph = graph_of(two_layers)
    rounded = rewritten(
        graph, partial(insert_qdq, calibration=calibrate(graph, calls()), float_layers=["a"]), error=0.05
    )
    assert ops(rounded) == ["MatMul", "Relu", *["QuantizeLinear", "DequantizeLinear"] * 2, "MatMul", "Softmax"]


def test_equalising_evens_out_the_channels_and_keeps_the_result():
    gains = np.array([1, 1, 1, 100], np.float32)

    def write(op, x):
        x = op("Conv", op("Reshape", x, integers(-1, 2, 1, 32)), random(4, 2, 1, 3) * gains[:, None, None, None])
        return op("Conv", op("Relu", x), random(3, 4, 1, 3) / gains[:, None, None])

    def imbalance(graph):
        (peaks,) = channel_peaks(graph, [graph.nodes[2].output], calls()).values()
        return peaks.max() / peaks.min()

    graph = graph_of(write)
    assert imbalance(graph) > 50 and imbalance(rewritten(graph, partial(equalise_channels, calls=calls()))) < 20


def test_the_spectrum_its_filter_bank_and_the_decoding_are_pinned_and_the_network_is_not():
    def write(op, x):
        power = op("Pow", op("MatMul", x, random(64, 32), layer="front"), 2.0, layer="front")
        bands = op("MatMul", power, np.abs(random(32, 16)), layer="front")
        x = op("Relu", op("MatMul", bands, random(16, 16), layer="body"), layer="body")
        return op("Sigmoid", op("MatMul", op("Abs", x, layer="body"), random(16, 8), layer="body"), layer="body")

    graph = run_passes(graph_of(write), [pin_spectrum_and_decoding])
    assert [node.op for node in graph.nodes if node.layer not in graph.pinned] == ["MatMul", "Relu", "Abs", "MatMul"]
    assert [node.layer for node in graph.nodes if node.op == "MatMul"] == ["front", "front#2", "body", "body#2"]
