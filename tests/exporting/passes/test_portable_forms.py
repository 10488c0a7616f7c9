"""The passes that give a graph the form in which TensorRT 8.5 and ONNX Runtime read it best."""

import numpy as np

from edgepitch.exporting.passes.annotate_shapes import annotate_conv_sums
from edgepitch.exporting.passes.compact_constants import compact_constants
from edgepitch.exporting.passes.conv1d_to_2d import convert_conv1d_to_2d
from edgepitch.exporting.passes.single_plane_conv import fold_channels_into_plane
from edgepitch.exporting.passes.tensorrt_lowering import lower_layer_norm
from tests.exporting.hand_made import graph_of, integers, ops, random, rewritten


def test_convolutions_become_2d_and_stay_so_between_each_other():
    def write(op, x):
        x = op("Conv", op("Reshape", x, integers(-1, 2, 32)), random(3, 2, 5), pads=[1, 2], strides=[2])
        return op("MaxPool", op("Mul", op("Relu", x), random(3, 1)), kernel_shape=[2])

    found = ops(rewritten(graph_of(write), convert_conv1d_to_2d))
    assert found == ["Reshape", "Unsqueeze", "Conv", "Relu", "Mul", "MaxPool", "Squeeze"]


def test_channels_are_read_as_the_rows_of_one_plane():
    def write(op, x):
        maps = op(
            "Conv", op("Transpose", op("Reshape", x, integers(1, -1, 4, 16)), perm=[0, 2, 1, 3]), random(3, 4, 1, 5)
        )
        return op("Transpose", maps, perm=[2, 0, 1, 3])

    graph = rewritten(graph_of(write), fold_channels_into_plane)
    assert ops(graph) == ["Reshape", "Reshape", "Conv", "Transpose"] and graph.nodes[2].attributes["strides"] == [4, 1]


def test_layer_normalisation_is_spelt_out_at_opset_16():
    graph = graph_of(lambda op, x: op("LayerNormalization", x, random(64), random(64), axis=-1, epsilon=0.1))
    lowered = rewritten(graph, lower_layer_norm)
    assert "LayerNormalization" not in ops(lowered) and lowered.to_model().opset_import[0].version == 16


def test_only_a_constant_that_loses_nothing_is_stored_as_float16():
    exact = random(64, 64).astype(np.float16).astype(np.float32)
    graph = graph_of(lambda op, x: op("MatMul", op("MatMul", x, exact), random(64, 32)))
    stored = rewritten(graph, compact_constants).constants.values()
    assert {value.shape: value.dtype for value in stored} == {(64, 64): np.float16, (64, 32): np.float32}


def test_the_two_terms_of_a_sum_of_convolutions_are_declared_alike():
    def write(op, x):
        x = op("Reshape", x, integers(-1, 2, 1, 32))
        return op("Add", op("Conv", x, random(3, 2, 1, 1)), op("Conv", x, random(3, 2, 1, 3), pads=[0, 1, 0, 1]))

    first, second = rewritten(graph_of(write), annotate_conv_sums).to_model().graph.value_info
    assert first.type == second.type and first.type.tensor_type.shape.dim[0].dim_param
