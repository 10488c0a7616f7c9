"""Passes that make a traced graph lean, since live tracking pays for every node on every frame.

onnxslim 0.1.98 was tried in place of the general ones, on six networks. It left as many nodes or more in five, and in
MF-PAM it fused the padding that the network keeps apart for speed.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from edgepitch.exporting.core.ir import RESHAPES, TO_THE_END, Graph, Node
from edgepitch.exporting.core.shapes import Samples, common_shape, sample_values


def cancel_transposes(graph: Graph) -> Graph:
    """Drop each transpose that undoes the one before it."""
    producers, direct = graph.producers(), graph.blank()
    for node in graph.nodes:
        first = producers.get(node.inputs[0]) if node.op == "Transpose" else None
        if (
            first
            and first.op == "Transpose"
            and np.argsort(first.attributes["perm"]).tolist() == node.attributes["perm"]
        ):
            direct.add("Identity", first.inputs[0], output=node.output)
        else:
            direct.keep(node)
    return direct


def _fixed(values: list[np.ndarray]) -> bool:
    return all(np.array_equal(value, values[0]) for value in values)


def fold_shape_arithmetic(graph: Graph) -> Graph:
    """Store as constants all values that depend neither on the audio nor on its length."""
    samples, lean = sample_values(graph), graph.blank()
    from_audio = set(graph.description.input_names)
    for node in graph.nodes:
        inputs = list(node.inputs)
        if node.op != "Shape" and from_audio.intersection(inputs):
            from_audio.update(filter(None, node.outputs))
        elif all(_fixed(samples[name]) for name in node.outputs):
            lean.constants.update({name: samples[name][0] for name in node.outputs})
            continue
        if node.op == "Reshape" and (shape := common_shape(samples[node.output])).count(None) <= 1:
            inputs[1] = lean.shape_constant(shape)
        elif node.op == "Slice" and len(inputs) > 3:
            for bound in (1, 2):
                if inputs[bound] not in lean.constants and inputs[bound] not in from_audio:
                    inputs[bound] = _counted_from_the_end(lean, node, inputs[bound], samples)
        elif node.op == "Squeeze" and len(inputs) == 1:  # TensorRT cannot tell which free sizes are 1
            ones = [axis for axis, size in enumerate(common_shape(samples[inputs[0]])) if size == 1]
            inputs.append(lean.constant(ones, np.int64))
        elif node.op in ("LSTM", "GRU", "RNN"):  # by default, each sequence is whole and starts from zeros
            lengths = inputs[4] if len(inputs) > 4 and inputs[4] not in from_audio else ""
            if lengths and all((given == len(x)).all() for given, x in zip(samples[lengths], samples[inputs[0]])):
                inputs[4] = ""
            inputs[5:] = [
                name if name and (name in from_audio or samples[name][0].any()) else "" for name in inputs[5:]
            ]
        elif node.op == "Cast" and samples[inputs[0]][0].dtype == samples[node.output][0].dtype:
            node = dataclasses.replace(node, op="Identity", attributes={})
        lean.keep(node, inputs=inputs)
    return lean


def _counted_from_the_end(graph: Graph, node: Node, bound: str, samples: Samples) -> str:
    """A constant in place of a slice's bound, if that keeps a fixed distance from the end of its axis."""
    runs = zip(samples[bound], samples[node.inputs[0]], samples[node.inputs[3]])
    distances = [index - np.array(data.shape)[axes] for index, data, axes in runs]
    if not _fixed(distances):
        return bound
    return graph.constant(np.where(distances[0] < 0, distances[0], TO_THE_END), np.int64)


def fuse_pad_into_conv(graph: Graph) -> Graph:
    """Make padding with zeros an attribute of the convolution that reads it."""
    producers, fused = graph.producers(), graph.blank()
    for node in graph.nodes:
        pad = producers.get(node.inputs[0]) if node.op == "Conv" and "pads" in node.attributes else None
        # A network keeps wide padding apart by pinning it: ONNX Runtime's float kernels crawl along padded edges.
        if pad and pad.layer not in graph.pinned and (pads := _spatial_zero_padding(graph, pad)) is not None:
            attributes = {**node.attributes, "pads": (pads + node.attributes["pads"]).tolist()}
            fused.keep(node, inputs=[pad.inputs[0], *node.inputs[1:]], attributes=attributes)
        else:
            fused.keep(node)
    return fused


def _spatial_zero_padding(graph: Graph, node: Node) -> np.ndarray | None:
    if node.op != "Pad" or node.inputs[1] not in graph.constants or not graph.pads_with_zeros(node):
        return None
    sides = graph.constants[node.inputs[1]].reshape(2, -1)
    return None if sides[:, :2].any() or sides.min() < 0 else sides[:, 2:].ravel()


def dense_to_matmul(graph: Graph) -> Graph:
    """Write every dense layer as MatMul and Add, be it a Gemm or a convolution as long as its input."""
    dense = graph.blank()
    for node in graph.nodes:
        if not _is_dense(graph, node):
            dense.keep(node)
            continue
        source, weights, *biases = node.inputs
        matrix = graph.constants[weights].reshape(len(graph.constants[weights]), -1).T
        rows = dense.reshape(source, (None, len(matrix)))
        rows = dense.add("MatMul", rows, dense.constant(matrix), layer=node.layer)
        for bias in biases:
            rows = dense.add("Add", rows, bias, layer=node.layer)
        dense.reshape(rows, graph.shapes[node.output], output=node.output)
    return dense


def _is_dense(graph: Graph, node: Node) -> bool:
    if node.op not in ("Gemm", "Conv") or node.inputs[1] not in graph.constants:
        return False
    settings = node.attributes
    if node.op == "Gemm":
        return [settings.get(name) for name in ("alpha", "beta", "transA", "transB")] == [1, 1, None, 1]
    covers_input = graph.shapes[node.inputs[0]][1:] == graph.constants[node.inputs[1]].shape[1:]
    return covers_input and not any(settings.get("pads", ())) and math.prod(settings.get("dilations", ())) == 1


def merge_reshapes(graph: Graph) -> Graph:
    """Write each run of operators that only change a shape as one Reshape, or as none."""
    merged = graph.blank()
    origins: dict[str, str] = {}
    for node in graph.nodes:
        shape = graph.shapes.get(node.output)
        if shape is None or shape.count(None) > 1 or not _only_reshapes(graph, node):
            merged.keep(node)
            continue
        origin = origins[node.output] = origins.get(node.inputs[0], node.inputs[0])
        if graph.shapes[origin] == shape:
            merged.add("Identity", origin, output=node.output)
        elif origin == node.inputs[0]:
            merged.keep(node)
        else:
            merged.reshape(origin, shape, output=node.output)
    return merged


def _only_reshapes(graph: Graph, node: Node) -> bool:
    if node.op == "Transpose":
        long_axes = [axis for axis in node.attributes["perm"] if graph.shapes[node.inputs[0]][axis] != 1]
        return long_axes == sorted(long_axes)
    if node.op == "Gather":
        index = graph.constants.get(node.inputs[1])
        return index is not None and index.size == graph.shapes[node.inputs[0]][node.attributes.get("axis", 0)] == 1
    return node.op in RESHAPES
