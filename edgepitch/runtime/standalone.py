"""The standalone file, one graph from audio to pitch for any number of streams, and what a back end does with one.

    audio [streams, samples], state [streams, state_size]
        ->  frequency [streams, frames], confidence [streams, frames], next_state, scores [streams, frames, width]

docs/standalone.md is the contract that other programs rely on.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Iterable, Iterator, NamedTuple

import numpy as np

from edgepitch.description import ModelDescription
from edgepitch.errors import EdgepitchError
from edgepitch.runtime.model_file import EXPORT_KEY, read_description, read_metadata

FORMAT_VERSION = 1
VERSION_KEY = "edgepitch.standalone"
AUDIO, STATE = "audio", "state"
FREQUENCY, CONFIDENCE, NEXT_STATE = "frequency", "confidence", "next_state"
#: The names of the two free sizes.
STREAMS, SAMPLES = "streams", "samples"

_MOST_STATE = 2**27


@dataclass(frozen=True)
class Timing:
    """In samples: a call takes a multiple of ``block``, and a stream's frame j is centred on ``j * hop - lag``."""

    block: int
    hop: int
    lag: int

    @classmethod
    def of(cls, description: ModelDescription) -> Timing:
        """The least lag that keeps the frames of ``track``, and its legal calls."""
        framing, context = description.framing, description.context
        ahead = -(-(framing.window - framing.centre) // framing.stride) + context.future
        block = context.multiple * framing.stride
        return cls(block, framing.hop, max(0, -(-(ahead - 1) // context.multiple)) * block)

    @property
    def delay(self) -> int:
        """The most samples past a frame's centre that are needed before it is given."""
        return self.lag + self.block

    def samples_for(self, frames: int) -> int:
        """How many samples give this many frames from a stream's first sample on."""
        return -(-(frames * self.hop + self.lag) // self.block) * self.block


def metadata_of(description: ModelDescription, state_size: int) -> dict[str, str]:
    """The plain keys of a standalone file."""
    timing, rate = Timing.of(description), description.framing.sample_rate
    keys = {
        VERSION_KEY: FORMAT_VERSION,
        "sample_rate": rate,
        **dataclasses.asdict(timing),
        "flush": timing.samples_for(1),
        "delay": timing.delay,
        "state_size": state_size,
        "threshold": description.decoding.threshold,
    }
    return {key: str(value) for key, value in keys.items()}


def is_standalone(path: Path) -> bool:
    """Whether an ONNX file goes from audio to pitch."""
    return VERSION_KEY in read_metadata(path)


def standalone_of(path: Path) -> Path | None:
    """The file itself if it is standalone; else the standalone file that the same export wrote beside it, if any."""
    metadata = read_metadata(path)
    if VERSION_KEY in metadata:
        return path
    stem, _, precision = path.stem.rpartition(".")
    sibling = path.with_name(f"{stem}.standalone.{precision}.onnx")
    same_export = EXPORT_KEY in metadata and sibling.is_file() and read_metadata(sibling).get(EXPORT_KEY)
    return sibling if same_export == metadata.get(EXPORT_KEY, "") else None


def read_state_size(path: Path) -> int:
    """Of a standalone file, whose plain keys are checked against its description."""
    metadata = read_metadata(path)
    version, size = metadata[VERSION_KEY], metadata.get("state_size", "")
    if version.isdecimal() and version != str(FORMAT_VERSION):
        raise EdgepitchError(f"{path} has standalone format {version:.9}, not {FORMAT_VERSION}. Upgrade edgepitch.")
    if not (size.isdecimal() and len(size) < 10 and 0 < int(size) <= _MOST_STATE):
        raise EdgepitchError(f"The state_size of {path} is not from 1 to {_MOST_STATE}. Export the model again.")
    for key, value in metadata_of(read_description(path), int(size)).items():
        if metadata.get(key) != value:
            raise EdgepitchError(f"The {key} of {path} is not {value}, as its model says. Export the model again.")
    return int(size)


class Step(NamedTuple):
    """What one call gives, as float32 arrays that the caller may keep."""

    frequency: np.ndarray
    confidence: np.ndarray
    #: Only where the session was asked for them.
    scores: np.ndarray | None = None


class StreamSession(ABC):
    """A fixed number of streams through a standalone graph. It carries their state, and serves one thread at a time."""

    @abstractmethod
    def run(self, audio: np.ndarray) -> Step:
        """Take float32 ``[streams, samples]``: whole blocks, and no more than ``Standalone.longest_call`` allows."""

    def run_all(self, calls: Iterable[np.ndarray]) -> Iterator[Step]:
        """Run calls in order. A back end may draw ahead, to work while the host prepares the next."""
        return map(self.run, calls)

    @abstractmethod
    def state(self, stream: int) -> np.ndarray:
        """A copy of one stream's state, ``[state_size]``. This and ``set_state`` are rare, and may be slow."""

    @abstractmethod
    def set_state(self, stream: int, state: np.ndarray) -> None:
        """Replace one stream's state."""


class Standalone(ABC):
    """A standalone file on a back end. Its sessions are independent, and may run on different threads."""

    def __init__(self, description: ModelDescription, state_size: int, batch: int) -> None:
        self.description, self.state_size = description, state_size
        self.timing, self.batch = Timing.of(self.description), batch

    def longest_call(self, streams: int) -> int:
        """The most samples for each stream in one call: about ``batch`` frames in all, and at least one block."""
        return max(1, self.batch // (streams * self.description.context.multiple)) * self.timing.block

    @abstractmethod
    def session(self, streams: int, *, scores: bool = False) -> StreamSession:
        """Start this many streams, from zero state."""

    def close(self) -> None:  # noqa: B027  (only a GPU holds anything that needs it)
        """Release the device. Calling it again does nothing."""
