"""What a model file says about itself. Nothing downstream of export knows any more than this.

Every graph has the same form, with one dynamic axis that counts consecutive frames::

    features [frames, *front_end.shape], state_0, ...  ->  scores [frames, score_width], next_state_0, ...

All tensors are float32, and states start as zeros. A frame-wise network has neither context nor state, a whole-clip
network has context, and a causal network has state.
"""

from __future__ import annotations

import dataclasses
import json
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from edgepitch.errors import EdgepitchError
from edgepitch.schema import between, from_table, one_of
from edgepitch.stored import NewerFormatError, parse_stored

FORMAT_VERSION = 1
METADATA_KEY = "edgepitch"
FEATURES = "features"
SCORES = "scores"
#: A key of ``settings``, for a user's network that hears further than the context that it was given.
UNBOUNDED = "unbounded"

# Limits on a stored description, each far above any real model's.
MAX_WINDOW = 2**17
_MOST_FRAMES = 100_000
_MOST_VALUES = 2**26
_LONGEST_REACH_SECONDS = 600
_WIDEST_OCTAVES = 20


@dataclass(frozen=True)
class Framing:
    """Frame i holds ``window`` samples, of which the one at index ``centre`` is sample ``i * stride``.

    Estimates are ``hop`` samples apart. A network may give several for each frame, the first at the frame's centre.
    """

    sample_rate: int = between(1000, 768_000)
    hop: int = between(1, MAX_WINDOW)
    window: int = between(1, MAX_WINDOW)
    centre: int = between(0, 60 * 768_000)
    estimates: int = between(1, 256, default=1)

    @property
    def stride(self) -> int:
        return self.hop * self.estimates


@dataclass(frozen=True)
class FrontEndSpec:
    """The host code that turns each frame into features: a module of ``edgepitch.frontends``."""

    kind: str
    shape: tuple[int, ...] = between(1, MAX_WINDOW, most=8)
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Context:
    """Neighbouring frames that a call must include, and the lengths it may have.

    A network with state needs no neighbours. If it looks ahead, its scores come ``lag`` frames after their features.
    """

    past: int = between(0, _MOST_FRAMES, default=0)
    future: int = between(0, _MOST_FRAMES, default=0)
    multiple: int = between(1, _MOST_FRAMES, default=1)
    minimum: int = between(1, _MOST_FRAMES, default=1)
    lag: int = between(0, _MOST_FRAMES, default=0)
    #: Set for a step that takes exactly one frame.
    single: bool = False

    def padded(self, frames: int) -> int:
        """The shortest legal call that holds this many frames."""
        return -(-max(frames, self.minimum) // self.multiple) * self.multiple

    def longest_call(self, batch: int) -> int:
        """The most frames in a call that yields ``batch`` new ones."""
        return 1 if self.single else self.padded(self.past + self.multiple - 1 + batch + self.future)


@dataclass(frozen=True)
class Bins:
    """The pitch axis: ``count`` bins, ``cents`` apart, from ``first_hz`` up."""

    count: int = between(1, 2**14)
    first_hz: float = between(0.1, 100_000)
    cents: float = between(0.01, 1200 * _WIDEST_OCTAVES)

    def hz(self, position: Any) -> Any:
        return self.first_hz * np.exp2(position * (self.cents / 1200))

    def position(self, hz: Any) -> Any:
        return np.log2(hz / self.first_hz) * (1200 / self.cents)


@dataclass(frozen=True)
class Decoding:
    """How scores become pitch and confidence.

    An estimate's scores are a logit per bin; then, with ``offsets``, each bin's correction in bins; then, where
    ``confidence`` is "head", a voicing logit. Pitch is the mean over the best bin and ``radius`` bins on each side,
    weighted by the ``activation`` ("sigmoid" or "softmax") of their logits. The other confidences are "peak" and
    "entropy". A frame is voiced from ``threshold`` up.
    """

    activation: str = one_of("sigmoid", "softmax", required=True)
    radius: int = between(0, 256)
    confidence: str = one_of("head", "peak", "entropy", required=True)
    threshold: float = between(0, 1)
    offsets: bool = False
    #: Whether mains hum is unvoiced, by the rule of ``inference/hum.py``.
    drops_hum: bool = False


@dataclass(frozen=True)
class Weights:
    """Where the weights came from."""

    trained: bool = False
    source: str = "random initial values"


@dataclass(frozen=True)
class ModelDescription:
    """All that is needed to run a model's graph and decode its scores."""

    network: str
    settings: dict[str, Any]
    framing: Framing
    front_end: FrontEndSpec
    bins: Bins
    decoding: Decoding
    context: Context = Context()
    state: tuple[tuple[int, ...], ...] = between(0, _MOST_VALUES, default=(), most=1024)
    weights: Weights = Weights()
    precision: str = one_of("fp32", "fp16", "int8")
    float_layers: tuple[str, ...] = ()

    @property
    def hop_seconds(self) -> float:
        return self.framing.hop / self.framing.sample_rate

    @property
    def look_ahead(self) -> float:
        """Seconds of audio past a frame's time that its result depends on."""
        framing, context = self.framing, self.context
        frames = context.future + (context.lag + context.multiple - 1 if self.state else 0)
        return (framing.window - framing.centre + frames * framing.stride) / framing.sample_rate

    @property
    def is_frame_wise(self) -> bool:
        """Whether each frame is scored by itself, so that one call may hold frames of any recordings."""
        has_its_context_cut = not {"context", "look_ahead"}.isdisjoint(self.spec)
        return not (self.state or has_its_context_cut) and self.context == Context()

    @property
    def spec(self) -> dict[str, Any]:
        """The spec of a user's own network. Empty for ours."""
        spec = self.settings.get("spec")
        return spec if isinstance(spec, dict) else {}

    @property
    def estimate_width(self) -> int:
        return self.bins.count * (1 + self.decoding.offsets) + (self.decoding.confidence == "head")

    @property
    def score_width(self) -> int:
        return self.framing.estimates * self.estimate_width

    @property
    def input_names(self) -> list[str]:
        return [FEATURES, *(f"state_{index}" for index in range(len(self.state)))]

    @property
    def output_names(self) -> list[str]:
        return [SCORES, *(f"next_state_{index}" for index in range(len(self.state)))]

    def to_json(self) -> str:
        return json.dumps({"version": FORMAT_VERSION, "look_ahead": self.look_ahead, **dataclasses.asdict(self)})

    @classmethod
    def from_json(cls, text: str) -> ModelDescription:
        """A stored description, with every field checked."""
        try:
            stored = parse_stored(text, FORMAT_VERSION)
            stored.pop("look_ahead", None)  # written for other readers, and derived here
            if missing := [field.name for field in dataclasses.fields(cls) if field.name not in stored]:
                raise EdgepitchError(f"The key {missing[0]!r} is missing.")
            description = from_table(cls, stored)
            description.check_sizes()
        except NewerFormatError as error:
            raise EdgepitchError(f"This model cannot be read. {error}") from error
        except EdgepitchError as error:
            raise EdgepitchError(f"The model's description is damaged. {error} Export the model again.") from error
        return description

    def check_sizes(self) -> None:
        """Refuse fields that are each within their limits, and together would take too much time or memory."""
        framing, call = self.framing, self.context.longest_call(1) + self.context.lag
        reach = (framing.centre + framing.window + call * framing.stride) / framing.sample_rate
        octaves = (self.bins.count - 1) * self.bins.cents / 1200
        for fields, size, most, unit in (
            ("framing and context span", reach, _LONGEST_REACH_SECONDS, "seconds"),
            ("context and front_end.shape need", call * math.prod(self.front_end.shape), _MOST_VALUES, "values"),
            ("state holds", sum(min(math.prod(shape), 2**63) for shape in self.state), _MOST_VALUES, "values"),
            ("bins.count and bins.cents span", octaves, _WIDEST_OCTAVES, "octaves"),
        ):
            if size > most:
                raise EdgepitchError(f"{fields} {size:.0f} {unit}. Keep that to {most}.")
