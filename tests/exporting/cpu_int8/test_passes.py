"""Each pass of this folder by itself, on a hand-made graph."""

from functools import partial

import numpy as np

from edgepitch.exporting.cpu_int8.chunked_layer_norm import chunk_layer_norms
from edgepitch.exporting.cpu_int8.fourier_conv import Blocks, use_fourier_convs
from edgepitch.exporting.cpu_int8.low_rank import reduce_rank
from edgepitch.exporting.cpu_int8.quantise import quantise_for_cpu
from edgepitch.exporting.cpu_int8.shared_first_conv import share_first_conv
from edgepitch.exporting.cpu_int8.short_output_conv import unfold_short_output_convs
from edgepitch.exporting.precision.calibration import calibrate
from tests.exporting.hand_made import WIDTH, calls, features, graph_of, integers, ops, random, rewritten


def convolution(taps):
    return graph_of(
        lambda op, x: op("Conv", op("Reshape", x, integers(-1, 2, 1, 32)), random(3, 2, 1, taps), random(3))
    )


def kernel_lengths(graph):
    return {graph.constants[node.inputs[1]].shape[3] for node in graph.nodes if node.op == "Conv"}


def test_a_long_kernel_becomes_three_products():
    graph = convolution(9)
    in_blocks = rewritten(graph, partial(use_fourier_convs, plans={graph.nodes[1]: Blocks(3, 16, 8)}))
    assert ops(in_blocks).count("Conv") == 3 and kernel_lengths(in_blocks) == {1}


def test_only_a_convolution_with_few_outputs_becomes_one_product():
    unfold = partial(unfold_short_output_convs, float_layers=())
    assert [kernel_lengths(rewritten(convolution(taps), unfold)) for taps in (30, 9)] == [{1}, {9}]


def test_the_first_convolution_runs_once_over_frames_that_overlap():
    def write(op, x):
        x = op("Conv", op("Reshape", x, integers(-1, 1, 1, WIDTH)), random(3, 1, 1, 5), layer="first")
        return op("MaxPool", op("Relu", x), kernel_shape=[1, 2], strides=[1, 2])

    overlapping = np.lib.stride_tricks.sliding_window_view(features().ravel(), WIDTH)[::16].copy()
    for given in (overlapping, features()):
        shared = rewritten(graph_of(write), partial(share_first_conv, float_layers=["first"]), given=given)
    assert [shared.shapes[node.output][0] for node in shared.nodes if node.op == "Conv"] == [1]


def test_only_a_wide_layer_of_low_rank_is_factored():
    def layers(middle):
        graph = graph_of(lambda op, x: op("MatMul", op("Relu", op("MatMul", x, random(64, 128))), middle, layer="wide"))
        return rewritten(graph, partial(reduce_rank, calls=calls(), float_layers=()), error=1e-3).low_rank_layers

    assert (layers(random(128, 4) @ random(4, 128)), layers(random(128, 128))) == (("wide",), ())


def test_activations_stay_in_bytes_from_one_layer_to_the_next():
    def write(op, x):
        x = op("Relu", op("Conv", op("Reshape", x, integers(-1, 2, 4, 8)), random(4, 2, 3, 3)))
        return op("MatMul", op("Flatten", x), random(48, 8))

    graph = graph_of(write)
    rounded = rewritten(
        graph, partial(quantise_for_cpu, calibration=calibrate(graph, calls()), float_layers=()), error=0.05
    )
    assert ops(rounded) == ["Reshape", "QuantizeLinear", "QLinearConv", "MatMulIntegerToFloat"]


def test_sizes_that_are_computed_on_the_way_to_a_layer_stay_integers():
    def write(op, x):
        shape = op("Concat", op("Shape", x, end=1), integers(4, 16), axis=0)
        return op("MatMul", op("Reshape", x, shape), random(16, 8))

    graph = graph_of(write)
    rewritten(graph, partial(quantise_for_cpu, calibration=calibrate(graph, calls()), float_layers=()), error=0.05)


def test_a_large_layer_norm_between_bytes_runs_in_chunks():
    grid = 0.02, np.array(128, np.uint8)

    def write(op, x):
        x = op("DequantizeLinear", op("QuantizeLinear", op("Tile", x, integers(1, 64)), *grid), *grid)
        return op(
            "DequantizeLinear", op("QuantizeLinear", op("LayerNormalization", x, random(4096), axis=1), *grid), *grid
        )

    assert ops(rewritten(graph_of(write), chunk_layer_norms, error=0)).count("LayerNormalization") == 16
