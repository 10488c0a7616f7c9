"""Walking a whole clip's graph, and writing each node into the step."""

from __future__ import annotations

import dataclasses
from fractions import Fraction
from typing import Union

import numpy as np
from onnx import helper

from edgepitch.description import FEATURES, Context, Framing, FrontEndSpec
from edgepitch.exporting.core.ir import RESHAPES, Graph, Node, Shape, integers
from edgepitch.exporting.core.pass_runner import refreshed
from edgepitch.exporting.core.shapes import common_shape, sample_values
from edgepitch.exporting.streaming import temporal
from edgepitch.exporting.streaming.step import CannotStreamError, Padding, Step, Stream

_WINDOWED = frozenset({"Conv", "MaxPool", "AveragePool"})
_RECURRENT = frozenset({"GRU", "LSTM", "RNN"})
#: Operators that mix the values along their attribute ``axis``, with its default.
_ALONG_AN_AXIS = {
    **dict.fromkeys(("Softmax", "LogSoftmax", "LpNormalization", "TopK"), -1),
    **dict.fromkeys(("Split", "Gather", "GatherElements", "ScatterElements", "Concat"), 0),
}
_KEEPING_ZEROS = frozenset({"Transpose", "Cast", "Mul", "Div", "Abs", "Neg", "Relu", "LeakyRelu", "Tanh"})
_WHOLE_CLIP = "depends on the whole clip"

#: A tensor that cannot be streamed holds the reason, which matters only if the scores need that tensor.
_Converted = Union[Stream, CannotStreamError]


def as_a_step(graph: Graph) -> Graph:
    """A lean FP32 graph of a user's network as a step, which takes one hop of samples for each frame.

    Raises ``CannotStreamError``, which names the layer at fault.
    """
    return _Conversion(graph).run()


def _commutes(padding: Padding | None, node: Node) -> bool:
    """Whether it is all one to pad a node's only stream before it or after it."""
    return padding is None or padding.mode != "constant" or (padding.is_zeros and node.op in _KEEPING_ZEROS)


class _Conversion:
    def __init__(self, whole: Graph) -> None:
        self._whole, self._samples, framing = whole, sample_values(whole), whole.description.framing
        in_hops = dataclasses.replace(
            whole.description,
            framing=Framing(framing.sample_rate, framing.hop, framing.hop, 0),
            front_end=FrontEndSpec("waveform", (framing.hop,)),
        )
        self._step = Step(dataclasses.replace(whole.blank(), description=in_hops))
        self._streams: dict[str, _Converted] = {FEATURES: self._frames(framing)}

    def run(self) -> Graph:
        step = self._step
        for node in self._whole.nodes:
            if node.op == "Shape" or not (self._streams.keys() & node.inputs or None in self._shape(node.output)):
                continue  # arithmetic on the clip's length, which no stream may use as a value
            step.standing_in_for(node)
            results: list[_Converted]
            try:
                results = [*self._converted(node)]
            except CannotStreamError as error:
                inherited = any(error is self._streams.get(name) for name in node.inputs)
                results = [error if inherited else CannotStreamError(f"{node.op} at {node.place} {error}")]
            spare = CannotStreamError(f"the last state of {node.op} at {node.place} {_WHOLE_CLIP}")
            self._streams.update(zip(node.outputs, [*results, *[spare] * len(node.outputs)]))
        scores = step.without_junk(step.settled(self._stream(self._whole.outputs[0])))
        context, state = Context(multiple=step.multiple, lag=scores.delay), tuple(step.state_shapes)
        step.graph.description = dataclasses.replace(step.graph.description, context=context, state=state)
        step.graph.outputs = [scores.name, *step.next_states]
        return refreshed(step.graph)

    def _frames(self, framing: Framing) -> Stream:
        """The whole clip's features, from hops."""
        step, shape = self._step, (None, framing.window)
        if (framing.window, framing.centre) == (framing.hop, 0):
            return Stream(FEATURES, shape, Fraction(1))
        samples = step.padded(
            Stream(step.reshaped(FEATURES, -1), (None,), Fraction(framing.hop)), Padding(framing.centre)
        )
        name, frames = step.gathered(samples, range(framing.window), framing.hop)
        return step.end_to_end(name, frames.but(shape=shape))

    def _shape(self, name: str) -> Shape:
        return common_shape(self._samples[name]) if name else ()

    def _stream(self, name: str) -> Stream:
        found = self._streams.get(name, CannotStreamError("depends on the clip's length"))
        if isinstance(found, CannotStreamError):
            raise found
        return found

    def _fixed(self, values: list) -> np.ndarray:
        """A value that is the same at every length."""
        if not all(np.array_equal(value, values[0]) for value in values):
            raise CannotStreamError("depends on the clip's length")
        return np.asarray(values[0])

    def _converted(self, node: Node) -> list[Stream]:
        shape = self._shape(next(filter(None, node.outputs)))
        x = self._stream(node.inputs[0]) if node.inputs[0] in self._streams else None
        if shape.count(None) != 1 or not node.output:
            for name in self._streams.keys() & node.inputs:
                self._stream(name)  # an earlier fault is the one to name
            raise CannotStreamError("compares each frame with every other" if None in shape else _WHOLE_CLIP)
        if x is None and node.op in ("Range", "ConstantOfShape", "Expand"):
            return [self._generated(node, shape)]
        if x is not None and (result := self._along_time(node, x, shape)):
            return [result]
        if node.op == "Concat" and node.attributes["axis"] % len(shape) == shape.index(None):
            return [self._joined(node, shape)]
        return self._frame_by_frame(node)

    def _along_time(self, node: Node, x: Stream, shape: Shape) -> Stream | None:
        """The node's output, if it moves or mixes the time of its first input."""
        step, op = self._step, node.op
        if op in RESHAPES:
            return temporal.reshape(step, x, shape)
        if op in _WINDOWED and temporal.mixes_time(step, node, x):
            return temporal.sliding_window(step, node, x, shape)
        if op == "ConvTranspose" and temporal.mixes_time(step, node, x):
            return temporal.transposed_convolution(step, node, x, shape)
        if op in _RECURRENT and x.axis == 0:
            return temporal.recurrence(step, node, x, shape)
        if op == "CumSum" and self._fixed(self._samples[node.inputs[1]]) % len(shape) == x.axis:
            return temporal.running_sum(step, node, x, shape)
        if op == "Gather" and node.attributes.get("axis", 0) % len(x.shape) == x.axis:
            return self._unfolded(node, x, shape)
        if op == "Expand" and len(shape) - shape.index(None) == len(x.shape) - x.axis:
            return x.but(name=step.emit(op, x.name, integers(*(size or 1 for size in shape))), shape=shape)
        rule = {"Pad": self._padded, "Slice": self._sliced, "Resize": self._resized}.get(op)
        return rule(node, x, shape) if rule else None

    def _frame_by_frame(self, node: Node) -> list[Stream]:
        """Any other node, with its inputs delayed alike."""
        step = self._step
        inputs = {name: self._stream(name) for name in node.inputs if name and name not in self._whole.constants}
        first = next(iter(inputs.values()))
        mixed = node.attributes.get("axis", _ALONG_AN_AXIS.get(node.op, 0)) % len(first.shape)
        if (
            (node.op in _ALONG_AN_AXIS and mixed == first.axis and node.inputs[0] in inputs)
            or (node.op == "LayerNormalization" and mixed <= first.axis)
            or (node.op == "InstanceNormalization" and first.axis > 1)
            or len({(each.rate, each.outer) for each in inputs.values()}) > 1
            or self._growth(node.output) != first.rate * first.outer
        ):
            raise CannotStreamError(_WHOLE_CLIP)
        if not (list(inputs) == [node.inputs[0]] and _commutes(first.padding, node)):
            inputs = {name: step.settled(each) for name, each in inputs.items()}
            delay = max(each.delay for each in inputs.values())
            inputs = {name: step.delayed(each, delay) for name, each in inputs.items()}
            if node.op == "Div" and node.inputs[1] in inputs:  # junk may enter a state, which must stay finite
                inputs[node.inputs[1]] = step.without_junk(inputs[node.inputs[1]], 1.0)
        step.graph.keep(node, inputs=[inputs[name].name if name in inputs else name for name in node.inputs])
        first = next(iter(inputs.values()))
        results = [name for name in node.outputs if name and self._shape(name).count(None) == 1]
        return [first.but(name=name, shape=self._shape(name), dtype=self._samples[name][0].dtype) for name in results]

    def _growth(self, name: str) -> Fraction:
        """The elements that each further frame adds to a tensor's time axis."""
        axis, (short, *_, long) = self._shape(name).index(None), self._samples[name]
        shortest, *_, longest = map(len, self._samples[FEATURES])
        return Fraction(long.shape[axis] - short.shape[axis], longest - shortest)

    def _generated(self, node: Node, shape: Shape) -> Stream:
        """A count of the frames, or one value for them all."""
        step, rate, values = self._step, self._growth(node.output), self._samples[node.output]
        index = step.reshaped(step.indices(rate, 0), -1, *[1] * (len(shape) - shape.index(None) - 1))
        start = self._fixed([value.take([0], shape.index(None)) for value in values if value.size])
        slope = self._fixed(self._samples[node.inputs[2]]) if node.op == "Range" else 0
        name = step.emit("Add", step.emit("Mul", index, float(slope)), start.astype(np.float32))
        if start.dtype != np.float32:
            name = step.emit("Cast", name, to=helper.np_dtype_to_tensor_dtype(start.dtype))
        return Stream(name, shape, rate, dtype=start.dtype)

    def _padded(self, node: Node, x: Stream, shape: Shape) -> Stream:
        """What pads the clip's end is of no concern to a stream."""
        step, mode = self._step, node.attributes.get("mode", b"constant").decode()
        ends = np.eye(2 * len(shape), dtype=bool)[len(shape) + x.axis]
        pads = self._fixed([np.where(ends, 0, each) for each in self._samples[node.inputs[1]]]).copy()
        value = float(self._fixed(self._samples[node.inputs[2]])) if any(node.inputs[2:3]) else 0.0
        before, pads[x.axis] = int(pads[x.axis]), 0
        if pads.any():
            x = step.settled(x)
            x = x.but(name=step.emit("Pad", x.name, pads, *node.inputs[2:], **node.attributes), shape=shape)
        if before and (x.outer > 1 or mode == "wrap"):
            raise CannotStreamError(_WHOLE_CLIP)
        return step.cropped(x, -before) if before < 0 else step.padded(x, Padding(before, mode, value))

    def _joined(self, node: Node, shape: Shape) -> Stream:
        """Constants joined to a clip's ends are padding."""
        constants = self._whole.constants
        varying = [at for at, name in enumerate(node.inputs) if name not in constants]
        x, *others = (self._stream(node.inputs[at]) for at in varying)
        if others or x.outer > 1:
            raise CannotStreamError("joins one clip to another")
        for front in (constants[name] for name in reversed(node.inputs[: varying[0]])):
            if front.size and np.ptp(front):
                raise CannotStreamError("puts learnt frames before the clip")
            x = self._step.padded(x, Padding(front.shape[x.axis], value=float(front.max()) if front.size else 0.0))
        return x

    def _sliced(self, node: Node, x: Stream, shape: Shape) -> Stream:
        """Where it ends along time is of no concern to a stream."""
        step, runs = self._step, [self._samples[name] for name in node.inputs if name]
        axes = [*self._fixed(runs[3]) % len(shape)] if len(runs) > 3 else list(range(len(runs[1][0])))
        strides = self._fixed(runs[4]) if len(runs) > 4 else np.ones(len(axes), np.int64)
        if others := [at for at, axis in enumerate(axes) if axis != x.axis]:
            bounds = (self._fixed([each[others] for each in run]) for run in runs[1:3])
            cut = step.emit("Slice", x.name, *bounds, np.array(axes, np.int64)[others], strides[others])
            x = x.but(name=cut, shape=shape)
        if x.axis not in axes:
            return x
        at = axes.index(x.axis)
        lengths = [data.shape[x.axis] for data in runs[0]]
        starts = [int(each[at]) + length * (each[at] < 0) for each, length in zip(runs[1], lengths)]
        if strides[at] < 0 or x.outer > 1:
            raise CannotStreamError("runs backwards in time" if x.outer == 1 else _WHOLE_CLIP)
        x = step.cropped(x, int(self._fixed(starts)))
        return x if strides[at] == 1 else step.end_to_end(*step.gathered(x, [0], int(strides[at])))

    def _unfolded(self, node: Node, x: Stream, shape: Shape) -> Stream:
        """Evenly spaced windows, as ``unfold`` cuts them."""
        index = self._samples[node.inputs[1]][-1]
        if not self._is_of_length_alone(node.inputs[1]) or index.ndim not in (1, 2) or len(index) < 2:
            raise CannotStreamError("picks frames from anywhere in the clip")
        index = index.reshape(len(index), -1)
        stride, offsets = int(index[1, 0] - index[0, 0]), index[0] - index[0, 0]
        regular = index[0, 0] + stride * np.arange(len(index))[:, None] + offsets
        if min(stride, index[0, 0] + 1, *np.diff(offsets)) <= 0 or not np.array_equal(index, regular):
            raise CannotStreamError("picks frames from anywhere in the clip")
        name, windows = self._step.gathered(self._step.cropped(x, int(index[0, 0])), offsets.tolist(), stride)
        return self._step.end_to_end(name, windows.but(shape=shape))

    def _is_of_length_alone(self, name: str) -> bool:
        node = self._whole.producers().get(name)
        return name != FEATURES and (not node or node.op == "Shape" or all(map(self._is_of_length_alone, node.inputs)))

    def _resized(self, node: Node, x: Stream, shape: Shape) -> Stream:
        """Along time, only repeating each element a whole number of times."""
        before, after = (
            np.array([each.shape for each in self._samples[name]]) for name in (node.inputs[0], node.output)
        )
        scales, settings = self._fixed([*(after / before)]).astype(np.float32), node.attributes
        times = scales[x.axis]
        repeats = [settings.get(key) for key in ("mode", "coordinate_transformation_mode", "nearest_mode")]
        if times != 1 and (times % 1 or repeats != [b"nearest", b"asymmetric", b"floor"]):
            raise CannotStreamError("interpolates along time")
        x = self._step.settled(x)
        name = self._step.emit("Resize", x.name, "", scales, **settings)
        return x.but(name=name, shape=shape, rate=x.rate * int(times), delay=x.delay * int(times))
