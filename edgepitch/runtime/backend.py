"""The contract between tracking and whatever runs a graph."""

from __future__ import annotations

import enum
import numbers
from abc import ABC, abstractmethod
from typing import Any, Iterable, Iterator, Sequence

import numpy as np

from edgepitch.description import ModelDescription
from edgepitch.errors import EdgepitchError
from edgepitch.runtime.standalone import Standalone

DEFAULT_BATCH = 128
MAX_BATCH = 1 << 16
MAX_STREAMS = 4096
#: The most short files that share each call.
FILES_TOGETHER = 16


class Use(enum.Enum):
    """What a graph is wanted for. The fastest way to run it differs."""

    FILE = enum.auto()
    LIVE = enum.auto()
    GROUP = enum.auto()
    #: Short files that share calls.
    FOLDER = enum.auto()


def checked_count(count: Any) -> int:
    """A number of streams, as the user gave it."""
    if not (isinstance(count, numbers.Integral) and not isinstance(count, bool) and 1 <= int(count) <= MAX_STREAMS):
        raise EdgepitchError(f"The number of streams is {count!r}. Give a whole number from 1 to {MAX_STREAMS}.")
    return int(count)


def no_features() -> EdgepitchError:
    """The error for features that are given to a standalone file."""
    return EdgepitchError("A standalone file takes audio, not features. Give the plain file of the same export.")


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

    def standalone(self, use: Use) -> Standalone | None:
        """The model's graph from audio to pitch, if it has one and this back end would rather run it for this use."""
        return None

    @property
    def joins_calls(self) -> bool:
        """Whether ``run_together`` makes one call of the network for many sessions."""
        return self.description.is_frame_wise

    def run_together(self, sessions: Sequence[Session], calls: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The scores of one call for each session."""
        if not self.description.is_frame_wise:
            return [session.run(features) for session, features in zip(sessions, calls)]
        frames = np.concatenate(calls)
        scores = sessions[0].run_all(frames[start : start + self.batch] for start in range(0, len(frames), self.batch))
        return np.split(np.concatenate([*scores]), np.cumsum([len(features) for features in calls[:-1]], dtype=int))

    def close(self) -> None:  # noqa: B027  (most back ends hold nothing that needs it)
        """Release the device. Calling it again does nothing."""


class StandaloneBackend(Backend):
    """A standalone file that was given by itself, and so serves every use."""

    def __init__(self, standalone: Standalone, name: str, hardware: str) -> None:
        super().__init__(standalone.description, standalone.batch)
        self.name, self.hardware, self._standalone = name, hardware, standalone

    def session(self) -> Session:
        raise no_features()

    def standalone(self, use: Use) -> Standalone:
        return self._standalone

    def close(self) -> None:
        self._standalone.close()
