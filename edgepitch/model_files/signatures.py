"""The named tensors of the two kinds of graph. All are float32, and a state starts as zeros.

    plain:       features [frames, ...], state_0, ...        ->  scores [frames, width], next_state_0, ...
    standalone:  audio [streams, samples], state [streams, state_size]
                     ->  frequency and confidence [streams, frames], scores [streams, frames, width], next_state

docs/standalone.md is the contract that other programs rely on.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Tuple

from edgepitch.description import FEATURES, SCORES, ModelDescription
from edgepitch.errors import EdgepitchError
from edgepitch.model_files.metadata import read_description, read_metadata

FORMAT_VERSION = 1
VERSION_KEY = "edgepitch.standalone"
AUDIO, STATE = "audio", "state"
FREQUENCY, CONFIDENCE, NEXT_STATE = "frequency", "confidence", "next_state"
#: The names of the free sizes.
FRAMES, STREAMS, SAMPLES = "frames", "streams", "samples"

Shape = Tuple[int, ...]

_MOST_STATE = 2**27
_SPECTRA = ("spectra", "narrow_spectra", "two_rate_spectra")
_WITHOUT_A_GRAPH = {
    "running_scale": "scales each call as a whole, so its pitch would depend on the lengths of the calls",
    "log_spectrum": "sets one floor for each call, so its pitch would depend on the lengths of the calls",
    "lp_residual": "solves linear equations for each frame, which TensorRT cannot do",
}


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
        lag = max(0, -(-(ahead - 1) // context.multiple)) * block + context.lag * framing.stride
        return cls(block, framing.hop, lag)

    @property
    def delay(self) -> int:
        """The most samples past a frame's centre that are needed before it is given."""
        return self.lag + self.block

    def samples_for(self, frames: int) -> int:
        """How many samples give this many frames from a stream's first sample on."""
        return -(-(frames * self.hop + self.lag) // self.block) * self.block


class Signature(ABC):
    """A graph's tensors, which is all that a runtime needs to know of it."""

    #: The input that each call brings, and the names of its leading sizes, which are free.
    input: str
    free_sizes: tuple[str, ...]
    #: The outputs that every call fetches.
    results: tuple[str, ...]
    #: For each input of state, the output that holds its next value.
    states: dict[str, str]

    def __init__(self, description: ModelDescription) -> None:
        self.description = description

    @abstractmethod
    def input_shapes(self, *sizes: int) -> dict[str, Shape]:
        """Those of the input and the states, for these free sizes."""

    @abstractmethod
    def result_shapes(self, *sizes: int) -> dict[str, Shape]:
        """Those of the results and the scores."""

    @abstractmethod
    def state_shapes(self, streams: int) -> dict[str, Shape]:
        """Those of the states alone."""

    def holds(self, shape: Shape, streams: int) -> bool:
        """Whether the input of this many streams may have this shape."""
        return shape == self.input_shapes(*shape[: len(self.free_sizes)])[self.input]

    def outputs(self, scores: bool) -> tuple[str, ...]:
        """What a call fetches."""
        return (*self.results, SCORES) if scores and SCORES not in self.results else self.results


class Plain(Signature):
    """Features to scores, for one recording."""

    input, free_sizes, results = FEATURES, (FRAMES,), (SCORES,)

    def __init__(self, description: ModelDescription) -> None:
        super().__init__(description)
        self.states = dict(zip(description.input_names[1:], description.output_names[1:]))

    def input_shapes(self, *sizes: int) -> dict[str, Shape]:
        return {FEATURES: (*sizes, *self.description.front_end.shape), **self.state_shapes(1)}

    def state_shapes(self, streams: int) -> dict[str, Shape]:
        return dict(zip(self.states, self.description.state))

    def result_shapes(self, *sizes: int) -> dict[str, Shape]:
        return {SCORES: (*sizes, self.description.score_width)}


class Standalone(Signature):
    """Audio to pitch, with a stream in each row."""

    input, free_sizes, results = AUDIO, (STREAMS, SAMPLES), (FREQUENCY, CONFIDENCE)

    def __init__(self, description: ModelDescription, state_size: int) -> None:
        super().__init__(description)
        self.states, self.state_size, self.timing = {STATE: NEXT_STATE}, state_size, Timing.of(description)

    def input_shapes(self, *sizes: int) -> dict[str, Shape]:
        return {AUDIO: sizes, **self.state_shapes(sizes[0])}

    def state_shapes(self, streams: int) -> dict[str, Shape]:
        return {STATE: (streams, self.state_size)}

    def holds(self, shape: Shape, streams: int) -> bool:
        return len(shape) == 2 and shape[0] == streams and shape[1] % self.timing.block == 0

    def result_shapes(self, *sizes: int) -> dict[str, Shape]:
        pitch = (sizes[0], sizes[1] // self.timing.hop)
        return {FREQUENCY: pitch, CONFIDENCE: pitch, SCORES: (*pitch, self.description.estimate_width)}

    def metadata(self) -> dict[str, str]:
        """The plain keys of its file."""
        keys = {
            VERSION_KEY: FORMAT_VERSION,
            "sample_rate": self.description.framing.sample_rate,
            **dataclasses.asdict(self.timing),
            "flush": self.timing.samples_for(1),
            "delay": self.timing.delay,
            "state_size": self.state_size,
            "threshold": self.description.decoding.threshold,
        }
        return {key: str(value) for key, value in keys.items()}


def why_no_standalone(description: ModelDescription) -> str | None:
    """The reason, if a network cannot have a standalone file."""
    kind = description.front_end.kind
    if description.context.single:
        return "its step takes one frame of one stream"
    if kind in (_SPECTRA if description.state and not description.spec else ("waveform",)):
        return None
    return f"its front end, {kind}, {_WITHOUT_A_GRAPH.get(kind, 'has no form as a graph for this kind of network')}"


def read_signature(path: Path) -> Signature:
    """That of an ONNX file. A standalone file's plain keys are checked against its description."""
    description, metadata = read_description(path), read_metadata(path)
    if VERSION_KEY not in metadata:
        return Plain(description)
    version, size = metadata[VERSION_KEY], metadata.get("state_size", "")
    if version.isdecimal() and version != str(FORMAT_VERSION):
        raise EdgepitchError(f"{path} has standalone format {version:.9}, not {FORMAT_VERSION}. Upgrade edgepitch.")
    if not (size.isdecimal() and len(size) < 10 and 0 < int(size) <= _MOST_STATE):
        raise EdgepitchError(f"The state_size of {path} is not from 1 to {_MOST_STATE}. Export the model again.")
    signature = Standalone(description, int(size))
    for key, value in signature.metadata().items():
        if metadata.get(key) != value:
            raise EdgepitchError(f"The {key} of {path} is not {value}, as its model says. Export the model again.")
    return signature
