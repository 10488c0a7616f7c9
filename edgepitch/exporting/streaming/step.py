"""The parts that a step is built from: streams, the clock, and the state that carries a stream's past."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple, Sequence

import numpy as np
from onnx import TensorProto, helper

from edgepitch.description import FEATURES
from edgepitch.exporting.core.ir import TO_THE_END, Graph, Node, Shape, integers


class CannotStreamError(Exception):
    """A layer needs more than the past and a few frames ahead. The message says what it does."""


class Padding(NamedTuple):
    """What a whole clip has before its first element. A stream supplies it only when a window reaches back there."""

    length: int
    mode: str = "constant"
    value: float = 0.0

    @property
    def is_zeros(self) -> bool:
        return self.mode == "constant" and self.value == 0


@dataclass(frozen=True)
class Stream:
    """Element i of the whole clip's tensor, less any ``padding``, comes at place ``i + delay``, after junk."""

    name: str
    shape: Shape
    #: Elements for each frame.
    rate: Fraction
    delay: int = 0
    padding: Padding | None = None
    #: More than 1 while a reshape has merged an earlier axis into the time axis.
    outer: int = 1
    dtype: Any = np.float32

    @property
    def axis(self) -> int:
        return self.shape.index(None)

    @property
    def before(self) -> int:
        """The values that lie on the axes before time."""
        return math.prod(size or 1 for size in self.shape[: self.axis]) * self.outer

    @property
    def after(self) -> int:
        return math.prod(size or 1 for size in self.shape[self.axis + 1 :])

    def but(self, **changes: Any) -> Stream:
        return dataclasses.replace(self, **changes)


class Step:
    """Adds nodes to ``graph``. *By stream* means ``[streams, before, time, after]``."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.emit = graph, graph.emitter()
        self.state_shapes: list[tuple[int, ...]] = []
        self.next_states: list[str] = []
        #: The frames that a call must be a multiple of, for every stream to move on by whole elements.
        self.multiple = 1
        self._clock = self.state(1)
        self._streams = self.graph.slice(self.emit("Shape", self._clock), 0, 0, 1)
        by_stream = self.reshaped(FEATURES, "streams", -1, graph.description.framing.hop)
        self._frames = self.emit("Gather", self.emit("Shape", by_stream), np.int64(1))
        self.next_states.append(self.emit("Add", self._clock, self.emit("Cast", self._frames, to=TensorProto.FLOAT)))

    def standing_in_for(self, node: Node) -> None:
        """Give the nodes that follow this one's layer, and with it its precision."""
        self.emit = self.graph.emitter(node)

    def state(self, *shape: int) -> str:
        """A new input ``[streams, *shape]``. Its next value is the next to be appended to ``next_states``."""
        self.state_shapes.append((1, *shape))
        return f"state_{len(self.state_shapes) - 1}"

    def reshaped(self, name: str, *shape: int | str | None, times_streams: int = 1) -> str:
        """``None`` is the free size. "streams" is their number, multiplied by ``times_streams``."""
        sizes = [-1 if size is None else size for size in shape]
        if "streams" not in sizes:
            return self.emit("Reshape", name, np.array(sizes, np.int64))
        streams = self._streams if times_streams == 1 else self.emit("Mul", self._streams, integers(times_streams))
        at = sizes.index("streams")
        first, last = ([np.array(part, np.int64)] if part else [] for part in (sizes[:at], sizes[at + 1 :]))
        return self.emit("Reshape", name, self.emit("Concat", *first, streams, *last, axis=0))

    def by_stream(self, x: Stream) -> str:
        if x.before == 1:
            return self.reshaped(x.name, "streams", 1, -1, x.after)
        return self.emit("Transpose", self.reshaped(x.name, x.before, "streams", -1, x.after), perm=[1, 0, 2, 3])

    def end_to_end(self, name: str, like: Stream) -> Stream:
        """The reverse of ``by_stream``, for any tensor whose values lie in that order."""
        if like.before > 1:
            name = self.emit("Transpose", self.reshaped(name, "streams", like.before, -1), perm=[1, 0, 2])
        return like.but(name=self.reshaped(name, *like.shape))

    @functools.lru_cache(maxsize=None)  # noqa: B019  (a step is short-lived)
    def places(self, rate: Fraction, first: int = 0) -> str:
        """The integers from ``first`` up to the number of elements that a call gives each stream."""
        self.multiple = np.lcm(self.multiple, rate.denominator).item()
        count = self._frames if rate.numerator == 1 else self.emit("Mul", self._frames, np.int64(rate.numerator))
        count = count if rate.denominator == 1 else self.emit("Div", count, np.int64(rate.denominator))
        return self.emit("Range", np.int64(first), count, np.int64(1))

    @functools.lru_cache(maxsize=None)  # noqa: B019
    def indices(self, rate: Fraction, delay: int, kept: int = 0) -> str:
        """Floats ``[streams, kept + time]``: the whole clip's element at each place, the kept ones first."""
        emit = self.graph.emitter()
        places = emit("Sub", emit("Cast", self.places(rate, -kept), to=TensorProto.FLOAT), float(delay))
        elapsed = self._clock if rate.numerator == 1 else emit("Mul", self._clock, float(rate.numerator))
        return emit("Add", elapsed if rate.denominator == 1 else emit("Div", elapsed, float(rate.denominator)), places)

    @functools.lru_cache(maxsize=None)  # noqa: B019
    def started(self, rate: Fraction, delay: int, shape: tuple[int, ...], kept: int = 0) -> str:
        """Where those elements are not junk, in this shape."""
        return self.reshaped(self.graph.emitter()("Greater", self.indices(rate, delay, kept), -0.5), *shape)

    def without_junk(self, x: Stream, fill: float = 0.0) -> Stream:
        if not x.delay:
            return x
        started = self.started(x.rate, x.delay, (-1, *[1] * (len(x.shape) - x.axis - 1)))
        return x.but(name=self.emit("Where", started, x.name, np.array(fill, x.dtype)))

    def padded(self, x: Stream, padding: Padding) -> Stream:
        if not padding.length:
            return x
        if x.padding and x.padding.is_zeros and padding.is_zeros:
            return x.but(padding=Padding(x.padding.length + padding.length))
        return self.settled(x).but(padding=padding)

    def cropped(self, x: Stream, count: int) -> Stream:
        """Without its first elements."""
        padding = x.padding or Padding(0)
        left = padding.length - count
        return x.but(padding=padding._replace(length=left)) if left > 0 else x.but(padding=None, delay=x.delay - left)

    def settled(self, x: Stream) -> Stream:
        """With any padding made real, at the cost of a delay."""
        return self.delayed(x, 0) if x.padding else x

    def delayed(self, x: Stream, least: int) -> Stream:
        """With no padding left, and with this delay or the least greater one that its padding needs."""
        if x.delay >= least and not x.padding:
            return x
        if x.dtype != np.float32:  # a state holds only floats
            late = self.delayed(x.but(name=self.emit("Cast", x.name, to=TensorProto.FLOAT), dtype=np.float32), least)
            kind = helper.np_dtype_to_tensor_dtype(np.dtype(x.dtype))
            return late.but(name=self.emit("Cast", late.name, to=kind), dtype=x.dtype)
        return self.end_to_end(*self.windows(x, 1, 1, least))

    def windows(self, x: Stream, size: int, stride: int, least_delay: int = 0) -> tuple[str, Stream]:
        """``x`` by stream, after as much of its past as this call's windows need; and the stream of those windows."""
        if x.outer > 1:
            raise CannotStreamError("runs along an axis into which time has been merged")
        padding = x.padding or Padding(0)
        lead = x.delay - padding.length
        kept = max(0, size - stride, least_delay * stride - lead)
        if padding.mode != "constant":  # the first window needs the element that its first place copies
            kept = max(kept, (1 + (padding.mode == "reflect")) * padding.length + 1 - stride)
        kept += -(kept + lead) % stride
        joined = self.by_stream(self.without_junk(x) if x.padding and padding.is_zeros else x)
        if kept:
            joined = self.emit("Concat", self.state(x.before, kept, x.after), joined, axis=2)
            self.next_states.append(self.emit("Slice", joined, *map(integers, (-kept, TO_THE_END, 2))))
        if x.padding and not padding.is_zeros:
            joined = self._filled(joined, x, kept, padding)
        if unused := kept - (size - stride):
            joined = self.emit("Slice", joined, *map(integers, (0, -unused, 2)))
        rate = x.rate / stride
        self.multiple = np.lcm(self.multiple, rate.denominator).item()
        return joined, x.but(rate=rate, delay=(kept + lead) // stride, padding=None)

    def gathered(self, x: Stream, offsets: Sequence[int], stride: int) -> tuple[str, Stream]:
        """``[streams, before, windows, offsets * after]``, and the stream of those windows."""
        joined, windows = self.windows(x, offsets[-1] + 1, stride)
        # Whole runs of neighbours are far cheaper to gather than single values.
        run = math.gcd(len(offsets), stride) if offsets[-1] == len(offsets) - 1 else 1
        starts = self.reshaped(self.emit("Mul", self.places(windows.rate), np.int64(stride // run)), -1, 1)
        index = self.emit("Add", starts, integers(*offsets[::run]) // run)
        return self.emit("Gather", self.reshaped(joined, 0, 0, -1, run * x.after), index, axis=2), windows

    def _filled(self, joined: str, x: Stream, kept: int, padding: Padding) -> str:
        emit = self.emit
        index = self.reshaped(self.indices(x.rate, x.delay, kept), 0, 1, -1, 1)
        if padding.mode == "constant":
            return emit("Where", emit("Greater", index, -0.5), joined, padding.value)
        steps = emit("Mul", emit("Min", index, 0.0), -2.0 if padding.mode == "reflect" else -1.0)
        own = self.reshaped(
            emit("Add", emit("Cast", self.places(x.rate, -kept), to=TensorProto.FLOAT), float(kept)), -1, 1
        )
        source = emit("Cast", emit("Min", emit("Add", own, steps), emit("ReduceMax", own)), to=TensorProto.INT32)
        if x.before * x.after > 1:
            source = emit("Expand", source, integers(1, x.before, 1, x.after))
        return emit("GatherElements", joined, source, axis=2)
