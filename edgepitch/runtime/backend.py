"""The contract between tracking and whatever runs a graph."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Iterable, Iterator

import numpy as np

from edgepitch.description import ModelDescription

DEFAULT_BATCH = 128
MAX_BATCH = 1 << 16


class Session(ABC):
    """One recording's pass through a graph. It carries the state, and serves one thread at a time."""

    @abstractmethod
    def run(self, features: np.ndarray) -> np.ndarray:
        """Map float32 ``[frames, *shape]``, in any memory order, to scores that the caller may keep."""

    def run_all(self, calls: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Run calls in order. A back end may draw ahead, to work while the host prepares and decodes."""
        return map(self.run, calls)


class Backend(ABC):
    """A loaded graph. Its sessions are independent, and may run on different threads."""

    #: What runs the graph and on what, as it should stand beside a figure.
    name: str
    hardware: str

    def __init__(self, description: ModelDescription, batch: int = DEFAULT_BATCH) -> None:
        self.description = description
        #: New frames per call. With context, a call holds up to ``description.context.longest_call(batch)``.
        self.batch = batch

    @abstractmethod
    def session(self) -> Session:
        """Start a recording, from zero state."""

    def close(self) -> None:  # noqa: B027  (most back ends hold nothing that needs it)
        """Release the device. Calling it again does nothing."""
