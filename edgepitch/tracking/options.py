"""What a user may ask of a track, checked once."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any, Mapping

from edgepitch.description import ModelDescription
from edgepitch.errors import EdgepitchError, unknown
from edgepitch.inference.decoding import Decoder
from edgepitch.inference.grid import DEFAULT_HOP, check_hop

_HERTZ = (math.inf, "a frequency in hertz, such as 65")
_SECONDS = (math.inf, "a duration in seconds, such as 0.05")
_RANGES = {
    "fmin": _HERTZ,
    "fmax": _HERTZ,
    "threshold": (1, "a confidence from 0 to 1"),
    "min_voiced": _SECONDS,
    "min_unvoiced": _SECONDS,
}


@dataclass(frozen=True)
class Options:
    """The options of ``Tracker.track``, which describes them."""

    hop: float = DEFAULT_HOP
    hop_samples: int | None = None
    fmin: float | None = None
    fmax: float | None = None
    channel: int | None = None
    threshold: float | None = None
    min_voiced: float = 0.0
    min_unvoiced: float = 0.0
    fill_gaps: bool = False
    viterbi: bool = False
    refine: bool = False
    keep_hum: bool = False

    def __post_init__(self) -> None:
        check_hop(self.hop)
        for name, (highest, wanted) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, numbers.Real) and 0 <= float(value) <= highest):
                raise EdgepitchError(f"{name} is {value!r}. Give {wanted}.")

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Options:
        """From a function's arguments, of which some are options."""
        return cls(**{name: arguments[name] for name in cls.__dataclass_fields__ if name in arguments})

    @classmethod
    def named(cls, options: Mapping[str, Any]) -> Options:
        """From keywords that must all be options."""
        for name in options:
            if name not in cls.__dataclass_fields__:
                raise unknown("option", name, cls.__dataclass_fields__)
        return cls(**options)

    def needs_scores(self, description: ModelDescription) -> bool:
        """Whether a standalone graph's own decoder will not do."""
        return not self.decoder(description).is_plain

    def decoder(self, description: ModelDescription) -> Decoder:
        """A decoder for one recording."""
        if self.viterbi:
            from edgepitch.inference.viterbi import ViterbiDecoder

            return ViterbiDecoder(description, self.fmin, self.fmax)
        decoder = Decoder(description, self.fmin, self.fmax)
        decoder.is_plain &= not (self.keep_hum and description.decoding.drops_hum)
        return decoder
