"""What a model file says about itself. Nothing downstream of export knows any more than this.

Every graph has the same form, with one dynamic axis that counts consecutive frames::

    features [frames, *front_end.shape], state_0, ...  ->  scores [frames, score_width], next_state_0, ...

All tensors are float32, and states start as zeros. A frame-wise network has neither context nor state, a whole-clip
network has context, and a causal network has state.
"""

from __future__ import annotations

import dataclasses
import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from edgepitch.errors import EdgepitchError

FORMAT_VERSION = 1
METADATA_KEY = "edgepitch"
FEATURES = "features"
SCORES = "scores"


@dataclass(frozen=True)
class Framing:
    """Frame i holds ``window`` samples, of which the one at index ``centre`` is sample ``i * stride``.

    Estimates are ``hop`` samples apart. A network may give several for each frame, the first at the frame's centre.
    """

    sample_rate: int
    hop: int
    window: int
    centre: int
    estimates: int = 1

    @property
    def stride(self) -> int:
        return self.hop * self.estimates


@dataclass(frozen=True)
class FrontEndSpec:
    """The host code that turns each frame into features: a module of ``edgepitch.frontends``."""

    kind: str
    shape: tuple[int, ...]
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Context:
    """Neighbouring frames that a call must include, and the lengths it may have."""

    past: int = 0
    future: int = 0
    multiple: int = 1
    minimum: int = 1

    def padded(self, frames: int) -> int:
        """The shortest legal call that holds this many frames."""
        return -(-max(frames, self.minimum) // self.multiple) * self.multiple

    def longest_call(self, batch: int) -> int:
        """The most frames in a call that yields ``batch`` new ones."""
        return self.padded(self.past + self.multiple - 1 + batch + self.future)


@dataclass(frozen=True)
class Bins:
    """The pitch axis: ``count`` bins, ``cents`` apart, from ``first_hz`` up."""

    count: int
    first_hz: float
    cents: float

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

    activation: str
    radius: int
    confidence: str
    threshold: float
    offsets: bool = False


@dataclass(frozen=True)
class Weights:
    """Where the weights came from."""

    trained: bool = False
    source: str = "random initial values"


@dataclass(frozen=True)
class ModelDescription:
    network: str
    settings: dict[str, Any]
    framing: Framing
    front_end: FrontEndSpec
    bins: Bins
    decoding: Decoding
    context: Context = Context()
    state: tuple[tuple[int, ...], ...] = ()
    weights: Weights = Weights()
    precision: str = "fp32"
    float_layers: tuple[str, ...] = ()

    @property
    def hop_seconds(self) -> float:
        return self.framing.hop / self.framing.sample_rate

    @property
    def look_ahead(self) -> float:
        """Seconds of audio past a frame's time that its result depends on."""
        framing = self.framing
        return (framing.window - framing.centre + self.context.future * framing.stride) / framing.sample_rate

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
        try:
            stored = json.loads(text)
            if stored["version"] > FORMAT_VERSION:
                raise EdgepitchError(
                    f"This model has format {stored['version']}, and this edgepitch reads up to {FORMAT_VERSION}. "
                    "Upgrade edgepitch."
                )
            return cls(
                network=stored["network"],
                settings=stored["settings"],
                framing=Framing(**stored["framing"]),
                front_end=FrontEndSpec(**{**stored["front_end"], "shape": tuple(stored["front_end"]["shape"])}),
                bins=Bins(**stored["bins"]),
                decoding=Decoding(**stored["decoding"]),
                context=Context(**stored["context"]),
                state=tuple(tuple(shape) for shape in stored["state"]),
                weights=Weights(**stored["weights"]),
                precision=stored["precision"],
                float_layers=tuple(stored["float_layers"]),
            )
        except (KeyError, TypeError, ValueError) as error:
            raise EdgepitchError(f"The model's description is damaged ({error!r}). Export the model again.") from error
