"""What a user says about their network: only what cannot be found by running it."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from typing import Any, Mapping

import numpy as np

from edgepitch.description import MAX_WINDOW
from edgepitch.errors import EdgepitchError
from edgepitch.files import PathLike
from edgepitch.schema import between, from_table, one_of, sized
from edgepitch.stored import check_version, read_toml

FORMAT_VERSION = 1
LONGEST_CONTEXT_SECONDS = 20

#: Beyond these, the frames of a few seconds are too many to check, or too few.
_SHORTEST_HOP_SECONDS, _LONGEST_HOP_SECONDS = 0.0005, 0.25


@dataclass(frozen=True)
class State:
    """A tensor that a network's own step takes, and returns anew."""

    input: str
    output: str
    #: An ONNX file declares its own.
    shape: list[int] | None = between(1, 2**24, default=None, most=8)


@dataclass(frozen=True)
class Spec:
    """The keys of a spec, which ``docs/own-model.md`` describes. None stands for "find out" or "does not apply"."""

    sample_rate: int = between(4000, 192_000)
    hop: int = between(1, MAX_WINDOW)
    input: str = one_of("frames", "waveform", required=True)
    output: str = one_of("logits", "probabilities", "hertz", required=True)
    window: int | None = between(16, MAX_WINDOW, default=None)
    first_hz: float | None = between(1, 4000, default=None)
    cents: float | None = between(0.1, 200, default=None)
    activation: str = one_of("auto", "sigmoid", "softmax")
    radius: int | None = between(0, 256, default=None)
    threshold: float | None = between(0, 1, default=None)
    offset: int | None = between(-MAX_WINDOW, MAX_WINDOW, default=None)
    context: float | None = between(0, LONGEST_CONTEXT_SECONDS, default=None)
    look_ahead: float | None = between(0, LONGEST_CONTEXT_SECONDS, default=None)
    outputs: list[str] = sized(0, 2, default_factory=list)
    inputs: dict[str, float] = sized(0, 64, default_factory=dict)
    unvoiced_bin: str | None = one_of("first", "last", default=None)
    streaming: bool = True
    step: str | None = None
    state: list[State] = sized(0, 256, default_factory=list)
    name: str | None = None
    version: int = FORMAT_VERSION

    def __post_init__(self) -> None:
        self._only_with("input", ["frames"], needed=["window"])
        self._only_with(
            "output", ["logits", "probabilities"], needed=["first_hz", "cents"], optional=["radius", "unvoiced_bin"]
        )
        if not _SHORTEST_HOP_SECONDS <= self.hop / self.sample_rate <= _LONGEST_HOP_SECONDS:
            raise EdgepitchError(
                f"hop is {self.hop} samples, or {1000 * self.hop / self.sample_rate:.3g} ms. Give a number of samples "
                f"that lasts {1000 * _SHORTEST_HOP_SECONDS:g} to {1000 * _LONGEST_HOP_SECONDS:g} ms."
            )
        if self.window and self.window < self.hop:
            raise EdgepitchError(f"window is {self.window}, which is less than hop. Check that they are not swapped.")
        if abs(self.offset or 0) > (reach := self.window // 2 if self.window else self.sample_rate):
            raise EdgepitchError(f"offset is {self.offset}. Keep it within {reach} samples either way.")
        if self.state and not self.streaming:
            raise EdgepitchError("A network with [[state]] streams. Remove that, or streaming = false.")
        if self.name is not None and not re.fullmatch(r"\w[\w+-]{0,99}", self.name):
            raise EdgepitchError("name begins the files' names. Make it 1 to 100 letters, digits, '_', '+' or '-'.")

    def frames_in(self, seconds: float) -> int:
        """The nearest whole number of frames."""
        return round(seconds * self.sample_rate / self.hop)

    def _only_with(self, key: str, values: list[str], needed: list[str], optional: tuple | list = ()) -> None:
        setting = f'{key} = "{getattr(self, key)}"'
        for name in (*needed, *optional):
            if getattr(self, key) not in values and getattr(self, name) is not None:
                raise EdgepitchError(f"{name} has no meaning with {setting}. Remove it, or change {key}.")
            if getattr(self, key) in values and name in needed and getattr(self, name) is None:
                raise EdgepitchError(f"The key {name!r} is missing, and {setting} needs it. Add it.")


def load_spec(spec: PathLike | Mapping[str, Any]) -> Spec:
    """Check a TOML file, or a dict with the same keys."""
    if isinstance(spec, Mapping):
        source, table = "The spec", {key: _plain(value) for key, value in spec.items()}
    elif isinstance(spec, (str, os.PathLike)):
        source, table = os.fspath(spec), read_toml(spec, "spec", "export")
    else:
        raise EdgepitchError(f"A spec cannot be {type(spec).__name__}. Give a dict, or the path of a TOML file.")
    try:
        check_version(table.get("version", FORMAT_VERSION), FORMAT_VERSION)
        return from_table(Spec, table)
    except EdgepitchError as error:
        raise EdgepitchError(f"{source}: {error}") from error


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
