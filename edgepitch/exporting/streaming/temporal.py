"""The layers that mix time, each as a part of a step. A function takes a node and returns its first output."""

from __future__ import annotations

import math

import numpy as np
from onnx import TensorProto

from edgepitch.exporting.core.ir import TO_THE_END, Node, Shape, integers
from edgepitch.exporting.streaming.step import CannotStreamError, Padding, Step, Stream

#: A gate with this much added to its input is open, and with this much taken away it is shut.
_FORCED = 1e4
#: What each kind of layer's gates are forced to while it waits for its stream, so that its state stays as it began.
_WAITING_GATES = {"GRU": (_FORCED, 0, 0), "LSTM": (-_FORCED, -_FORCED, _FORCED, 0)}


def sliding_window(step: Step, node: Node, x: Stream, shape: Shape) -> Stream:
    """A convolution or a pool, with time as one of its spatial axes."""
    size, stride, dilation, attributes, before = _along_time(step, node, x)
    if node.op == "AveragePool" and before and not attributes.get("count_include_pad"):
        raise CannotStreamError("leaves its padding out of its mean")
    if node.op == "MaxPool" and before and dilation > 1:
        raise CannotStreamError("pads a dilated pool")
    # For a maximum, copies of the first element do as well as minus infinity.
    x = step.padded(x, Padding(before, "edge" if node.op == "MaxPool" else "constant"))
    joined, windows = step.windows(x, dilation * (size - 1) + 1, stride)
    clips = step.reshaped(joined, "streams", *x.shape[1:], times_streams=x.shape[0] or 1)
    return step.end_to_end(step.emit(node.op, clips, *node.inputs[1:], **attributes), windows.but(shape=shape))


def transposed_convolution(step: Step, node: Node, x: Stream, shape: Shape) -> Stream:
    """Each input spreads over several outputs, so the call's first outputs need some earlier inputs."""
    size, stride, dilation, attributes, before = _along_time(step, node, x)
    earlier = dilation * (size - 1) // stride
    if dilation * (size - 1) + 1 < stride or "output_shape" in attributes:
        raise CannotStreamError("leaves gaps between its outputs")
    joined, windows = step.windows(step.padded(step.settled(x), Padding(earlier)), earlier + 1, 1)
    clips = step.reshaped(joined, "streams", *x.shape[1:], times_streams=x.shape[0] or 1)
    spread = step.emit(node.op, clips, *node.inputs[1:], **attributes)
    unfinished = dilation * (size - 1) + 1 - stride + attributes.get("output_padding", [0] * 3)[x.axis - 2]
    spread = step.emit("Slice", spread, *map(integers, (earlier * stride, -unfinished or TO_THE_END, x.axis)))
    return step.end_to_end(
        spread, x.but(shape=shape, rate=x.rate * stride, delay=windows.delay * stride + before, padding=None)
    )


def _along_time(step: Step, node: Node, x: Stream) -> tuple[int, int, int, dict, int]:
    """The size, stride and dilation along time, the attributes with no padding there, and the padding in front."""
    attributes, at, axes = dict(node.attributes), x.axis - 2, len(x.shape) - 2
    if attributes.pop("auto_pad", b"NOTSET") not in (b"NOTSET", b"VALID"):
        raise CannotStreamError("pads by auto_pad, and not by stated amounts")
    sizes = attributes.get("kernel_shape") or step.graph.constants[node.inputs[1]].shape[2:]
    pads = attributes["pads"] = list(attributes.get("pads", [0] * 2 * axes))
    before, pads[at], pads[axes + at] = pads[at], 0, 0
    stride, dilation = (attributes.get(name, [1] * axes)[at] for name in ("strides", "dilations"))
    return sizes[at], stride, dilation, attributes, before


def mixes_time(step: Step, node: Node, x: Stream) -> bool:
    """Whether a convolution or a pool reads more than one frame at a time."""
    if x.axis < 2:
        return False
    size, stride, _, _, before = _along_time(step, node, x)
    return (size, stride, before) != (1, 1, 0)


def running_sum(step: Step, node: Node, x: Stream, shape: Shape) -> Stream:
    """The state is the sum so far."""
    if node.attributes.get("reverse") or node.attributes.get("exclusive") or x.outer > 1:
        raise CannotStreamError("sums from the end of the clip, or leaves out each frame's own value")
    x = step.without_junk(step.settled(x))
    is_float = x.dtype == np.float32
    values = step.by_stream(x) if is_float else step.emit("Cast", step.by_stream(x), to=TensorProto.FLOAT)
    sums = step.emit("Add", step.state(x.before, 1, x.after), step.emit("CumSum", values, np.int64(2)))
    step.next_states.append(step.emit("Slice", sums, *map(integers, (-1, TO_THE_END, 2))))
    return step.end_to_end(sums if is_float else step.emit("Cast", sums, to=TensorProto.INT64), x)


def recurrence(step: Step, node: Node, x: Stream, shape: Shape) -> Stream:
    """A GRU, an LSTM or an RNN. Its states are stored less their first values, since every state starts as zeros."""
    if node.attributes.get("direction", b"forward") != b"forward":
        raise CannotStreamError("runs backwards in time too")
    names, constants, emit = [*node.inputs, *[""] * 8][1:8], step.graph.constants, step.emit
    if names[3] or x.outer > 1 or not all(name in constants for name in names if name):
        raise CannotStreamError("takes its lengths, weights or first state from the clip")
    weights, recurrent, bias, _, hidden, cell, _ = (constants.get(name) for name in names)
    assert weights is not None and recurrent is not None
    x, (_, clips, width), size = step.without_junk(step.settled(x)), x.shape, recurrent.shape[-1]
    assert clips and width
    firsts = [hidden, cell] if node.op == "LSTM" else [hidden]

    # Further features steer it through the junk before its stream, and into its first frame.
    features, columns, index = [], [], step.reshaped(step.indices(x.rate, x.delay), -1, 1, 1)
    if x.delay:
        features.append(emit("Less", index, -0.5))
        gates = _WAITING_GATES.get(node.op)
        columns.append(
            np.repeat(gates, size) if gates else np.zeros(size) if bias is None else -bias.reshape(2, -1).sum(0)
        )
    if x.delay and node.op != "GRU" and hidden is not None:  # only a GRU can be made to hold a hidden state
        if np.ptp(hidden, axis=1).any():
            raise CannotStreamError("starts each of its sequences from another state")
        features.append(emit("Less", emit("Abs", index), 0.5))
        columns.append(recurrent[0] @ hidden[0, 0])
        firsts[0] = None
    flags = [emit("Cast", feature, to=TensorProto.FLOAT) for feature in features]
    flags = [emit("Expand", flag, integers(1, clips, 1)) if clips > 1 else flag for flag in flags]
    sequence = emit("Concat", x.name, *flags, axis=2) if flags else x.name
    weights = np.concatenate((weights, np.array(columns, np.float32).reshape(-1, weights.shape[1]).T[None]), axis=2)

    sequence = emit("Transpose", step.reshaped(sequence, "streams", -1, clips * weights.shape[2]), perm=[1, 0, 2])
    states = [step.state(clips, size) for _ in firsts]
    initial = [state if first is None else emit("Add", state, first) for state, first in zip(states, firsts)]
    inputs = [step.reshaped(sequence, 0, -1, weights.shape[2]), step.graph.constant(weights), *names[1:3], ""]
    inputs += [*(step.reshaped(state, 1, -1, size) for state in initial), *filter(None, names[6:])]
    outputs = [step.graph.name() for _ in range(1 + len(states))]
    step.graph.keep(node, inputs=inputs, outputs=outputs)
    for last, first in zip(outputs[1:], firsts):
        last = step.reshaped(last, -1, clips, size)
        step.next_states.append(last if first is None else emit("Sub", last, first))
    rows = emit("Transpose", step.reshaped(outputs[0], 0, -1, clips * size), perm=[1, 0, 2])
    return x.but(name=step.reshaped(rows, *shape), shape=shape)


def reshape(step: Step, x: Stream, shape: Shape) -> Stream:
    """Time may split, or merge with later axes, as samples become frames. Delays must then be whole in both units."""
    like = x.but(shape=shape, outer=1)
    outer, remainder = divmod(x.before, like.before)
    if remainder or not outer:
        raise CannotStreamError("cuts the clip into a fixed number of parts")
    unit = like.after // math.gcd(like.after, x.after)
    if x.padding and (x.padding.length % unit or (like.after != x.after and x.padding.mode != "constant")):
        x = step.settled(x)
    if x.delay % unit:
        x = step.settled(x)
        x = step.delayed(x, -(-x.delay // unit) * unit)
    padding = x.padding and x.padding._replace(length=x.padding.length * x.after // like.after)
    rate, delay = x.rate * x.after / like.after, x.delay * x.after // like.after
    step.multiple = np.lcm(step.multiple, rate.denominator).item()
    return Stream(step.reshaped(x.name, *shape), shape, rate, delay, padding, outer, x.dtype)
