import dataclasses

import numpy as np

from edgepitch.exporting.passes import simplify
from tests.exporting.hand_made import graph_of, integers, ops, random, rewritten


def test_what_does_not_depend_on_the_audio_or_its_length_is_folded():
    def write(op, x):
        shape = op("Concat", op("Gather", op("Shape", x), integers(0)), integers(8, 8), axis=0)
        return op("Mul", op("Reshape", x, shape), op("Cos", random(8)))

    assert ops(rewritten(graph_of(write), simplify.fold_shape_arithmetic)) == ["Reshape", "Mul"]


def test_what_depends_on_the_length_is_not_folded():
    graph = graph_of(lambda op, x: op("Div", x, op("Cast", op("Gather", op("Shape", x), integers(0)), to=1)))
    assert ops(rewritten(graph, simplify.fold_shape_arithmetic)) == ops(graph)


def test_a_bare_squeeze_gets_its_axes_also_among_integers():
    graph = graph_of(lambda op, x: op("Div", x, op("Cast", op("Squeeze", op("Shape", x, end=1)), to=1)))
    lean = rewritten(graph, simplify.fold_shape_arithmetic)
    assert lean.constants[lean.nodes[1].inputs[1]].tolist() == [0]


def padded(fill):
    def write(op, x):
        wider = op("Pad", op("Reshape", x, integers(-1, 2, 32)), integers(0, 0, 2, 0, 0, 1), fill, layer="pad")
        return op("Conv", wider, random(3, 2, 5), pads=[1, 0])

    return graph_of(write)


def test_only_unpinned_padding_with_zeros_joins_its_convolution():
    fused = rewritten(padded(0.0), simplify.fuse_pad_into_conv)
    assert ops(fused) == ["Reshape", "Conv"] and fused.nodes[1].attributes["pads"] == [3, 1]
    for graph in (padded(1.0), dataclasses.replace(padded(0.0), pinned=frozenset({"pad"}))):
        assert "Pad" in ops(rewritten(graph, simplify.fuse_pad_into_conv))


def test_a_gemm_and_a_convolution_as_long_as_its_input_become_matrix_products():
    def write(op, x):
        x = op("Gemm", x, random(16, 64), random(16), alpha=1.0, beta=1.0, transB=1)
        return op("Conv", op("Reshape", x, integers(-1, 2, 8)), random(5, 2, 8))

    found = ops(rewritten(graph_of(write), simplify.dense_to_matmul))
    assert [op for op in found if op != "Reshape"] == ["MatMul", "Add", "MatMul"]


def test_a_run_of_reshapes_becomes_one_and_a_true_transpose_stays():
    def write(op, x):
        x = op("Transpose", op("Unsqueeze", x, integers(1)), perm=[0, 2, 1])
        return op("Relu", op("Transpose", op("Reshape", x, integers(-1, 4, 16)), perm=[0, 2, 1]))

    assert ops(rewritten(graph_of(write), simplify.merge_reshapes)) == ["Reshape", "Transpose", "Relu"]


def test_only_transposes_that_undo_each_other_cancel():
    def turned(second):
        def write(op, x):
            return op(
                "Transpose", op("Transpose", op("Reshape", x, integers(-1, 2, 4, 8)), perm=[0, 2, 3, 1]), perm=second
            )

        return np.sum(np.array(ops(rewritten(graph_of(write), simplify.cancel_transposes))) == "Transpose")

    assert (turned([0, 3, 1, 2]), turned([0, 2, 3, 1])) == (0, 2)
