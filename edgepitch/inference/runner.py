"""The one contract between tracking and whatever runs a graph. Each folder of ``backends`` fulfils it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Dict, Iterable, Iterator, NamedTuple, Optional, Sequence

import numpy as np

from edgepitch.errors import EdgepitchError
from edgepitch.inference.profiles import Profile
from edgepitch.model_files.signatures import Signature

#: A call's outputs by name, as float32 arrays that the caller may keep.
Outputs = Dict[str, np.ndarray]
#: The streams that take part in a call, in rising order. The others keep their state. ``None`` is all of them.
Rows = Optional[Sequence[int]]


class Session(ABC):
    """Some streams' pass through a graph. Their state stays where the runtime keeps it. It serves one thread."""

    @abstractmethod
    def run(self, new: np.ndarray, rows: Rows = None) -> Outputs:
        """Run the signature's input: float32 in any memory order, with sizes that one of the profiles holds."""

    def run_all(self, calls: Iterable[np.ndarray], rows: Rows = None) -> Iterator[Outputs]:
        """Run calls in order. A runtime may draw ahead, to work while the host prepares and decodes."""
        return (self.run(new, rows) for new in calls)

    def reset(self, row: int) -> None:
        """Zero the state of one stream. Only a standalone graph's sessions need this."""
        raise NotImplementedError


class Runner(ABC):
    """One graph on one runtime. Its sessions are independent, and may run on different threads."""

    signature: Signature
    #: What runs the graph and on what, as it should stand beside a figure.
    name: str
    hardware = "cpu"
    #: Whether a call of many short recordings is faster than a call for each.
    gains_by_joining = True
    #: Whether one recording keeps all the threads busy.
    shares_a_file = True
    #: Whether ``run_together`` makes one call of the network.
    joins_calls = False
    #: Whether it holds to FP32 the parts of an FP16 graph that need it.
    keeps_types = True

    @abstractmethod
    def __init__(self, path: Path, threads: int | None) -> None:
        """Read the file now, since it may be replaced or removed before a stream starts."""

    @classmethod
    def file_for(cls, path: Path) -> Path:
        """The file that it runs in place of the one that was named."""
        return path

    def load(self, profiles: Sequence[Profile]) -> None:  # noqa: B027  (a CPU needs nothing for particular sizes)
        """Build or load what such calls need, unless that has been done. One thread at a time calls this."""

    @abstractmethod
    def session(self, profiles: Sequence[Profile], streams: int = 1, *, scores: bool = False) -> Session:
        """Start from zero state, on profiles that have been loaded. A plain graph has one stream."""

    def run_together(self, sessions: Sequence[Session], calls: Sequence[np.ndarray]) -> list[Outputs]:
        """One call for each session of a plain graph. A runtime that can join them overrides this."""
        return [session.run(new) for session, new in zip(sessions, calls)]

    def close(self) -> None:  # noqa: B027  (only a GPU holds anything that needs it)
        """Release the device. Calling it again does nothing."""


class Route(NamedTuple):
    """How a number of recordings are to be run: on which graph, and in calls of which sizes."""

    runner: Runner
    #: A call takes the first that holds it.
    profiles: tuple[Profile, ...]
    streams: int
    #: New frames in a plain graph's call.
    batch: int


def closed_error() -> EdgepitchError:
    """The error for a call on a runner that has released its device."""
    return EdgepitchError("This back end has been closed. Create a new tracker.")
