"""What every part of a standalone graph shares: its nodes, its one state tensor, and the sizes of the call."""

from __future__ import annotations

import functools
import math
from typing import Any, Sequence

import numpy as np

from edgepitch.exporting.core.ir import TO_THE_END, Graph, Node, integers
from edgepitch.model_files.signatures import AUDIO, STATE, Timing


class Builder:
    """Adds nodes to ``graph``."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.emit = graph, graph.emitter()
        self._sizes: dict[str, int] = {}
        self._updates: dict[str, str] = {}

    def state(self, size: int) -> str:
        """Reserve ``[streams, size]`` of the state. ``update`` must later say what it becomes."""
        part = self.graph.name()
        self._sizes[part] = size
        return part

    def update(self, part: str, value: str) -> None:
        """Set the next value of a part of the state, as ``[streams, size]``."""
        self._updates[part] = value

    def with_history(self, new: str, size: int) -> str:
        """``[streams, length]`` after the ``size`` values that came before it."""
        part = self.state(size)
        joined = self.emit("Concat", part, new, axis=1)
        self.update(part, self.slice(joined, 1, -size))
        return joined

    def finish_state(self) -> tuple[str, int]:
        """Cut the state into its parts before all else. Returns the next state and its size."""
        sizes = self.graph.constant(integers(*self._sizes.values()))
        self.graph.nodes.insert(0, Node("Split", [STATE, sizes], [*self._sizes], {"axis": 1}))
        return self.emit("Concat", *map(self._updates.get, self._sizes), axis=1), sum(self._sizes.values())

    @functools.cached_property
    def streams_by_frames(self) -> str:
        """The call's two sizes, as an integer tensor. A call that is not whole blocks fails here, as it must."""
        blocks = self.emit("Shape", self.reshape(AUDIO, 0, -1, Timing.of(self.graph.description).block))
        return self.emit("Mul", self.slice(blocks, 0, 0, 2), integers(1, self.graph.description.context.multiple))

    def by_stream(self, rows: str, *shape: int) -> str:
        """Rows that run stream after stream, as ``[streams, -1, *shape]``."""
        streams = self.slice(self.streams_by_frames, 0, 0, 1)
        return self.emit("Reshape", rows, self.emit("Concat", streams, integers(-1, *shape), axis=0))

    def windows(self, signal: str, size: int, starts: Sequence[int], length: int, stride: int, extra: int = 0) -> str:
        """Cut ``[streams, frames + extra, len(starts), length]`` from a signal of ``size + frames * stride`` samples.

        The last axis comes in two, since samples are gathered in the longest runs that all the windows allow.
        """
        run = functools.reduce(math.gcd, (size, length, stride, *starts))
        count = self.emit("Gather", self.streams_by_frames, np.int64(1))
        count = self.emit("Add", count, np.int64(extra)) if extra else count
        frames = self.reshape(self.emit("Range", np.int64(0), count, np.int64(1)), -1, 1, 1)
        within = (np.array(starts)[:, None] + np.arange(0, length, run)) // run
        index = self.emit("Add", self.emit("Mul", frames, integers(stride // run)), within.astype(np.int64))
        return self.emit("Gather", self.reshape(signal, 0, -1, run), index, axis=1)

    def reshape(self, name: str, *shape: int) -> str:
        """As in ONNX, 0 keeps a size and -1 takes what is left."""
        return self.emit("Reshape", name, integers(*shape))

    def slice(self, name: str, axis: int, start: int, end: int = TO_THE_END) -> str:
        return self.graph.slice(name, axis, start, end)

    def split(self, name: str, axis: int, *sizes: int) -> list[str]:
        return self.graph.split(len(sizes), name, self.graph.constant(integers(*sizes)), axis=axis)

    def floats(self, values: Any) -> str:
        return self.graph.constant(values, np.float32)
