"""Host code that turns frames of samples into a network's input, the same in training and in tracking.

Each module here is one kind of front end, and names its class ``FRONT_END``. Stored models depend on what a kind
computes, so a change to that is a new kind.
"""

from __future__ import annotations

import contextlib
import importlib
from abc import ABC, abstractmethod

import numpy as np

from edgepitch.description import MAX_WINDOW, ModelDescription
from edgepitch.errors import EdgepitchError
from edgepitch.schema import check_arguments

_MOST_OPTION_ENTRIES = 64
_sound_settings: set[str] = set()


class FrontEnd(ABC):
    """Serves one recording from its start, so it may remember earlier frames."""

    #: Frames to hand over together where they are at hand, for a front end that uses clip-wide statistics.
    span = 1

    @abstractmethod
    def __call__(self, frames: np.ndarray) -> np.ndarray:
        """Map read-only float32 ``[frames, window]`` to float32 ``[frames, *shape]``."""


def create_front_end(description: ModelDescription) -> FrontEnd:
    """A front end for one recording. Its options come from a file, so they are checked the first time they are met."""
    spec, window = description.front_end, description.framing.window
    kind = _front_end_class(spec.kind)
    if (settings := repr((spec, window))) not in _sound_settings:
        try:
            check_arguments(kind, spec.options, "front_end.options", (0, MAX_WINDOW), _MOST_OPTION_ENTRIES)
            if _feature_shape(kind, spec.options, window) != tuple(spec.shape):
                raise EdgepitchError(f"front_end.options and framing.window do not give front_end.shape, {spec.shape}.")
        except EdgepitchError as error:
            raise EdgepitchError(f"The model's description is damaged. {error} Export the model again.") from error
        _sound_settings.add(settings)
    return kind(**spec.options)


def _front_end_class(kind: str) -> type[FrontEnd]:
    with contextlib.suppress(ImportError, AttributeError):
        if kind.isidentifier():
            return importlib.import_module(f"{__name__}.{kind}").FRONT_END
    raise EdgepitchError(f"This model needs the front end {kind[:80]!r}. Upgrade edgepitch.")


def _feature_shape(kind: type[FrontEnd], options: dict, window: int) -> tuple[int, ...] | None:
    """What a trial on silence gives, or ``None`` if the options do not fit each other or the window."""
    with contextlib.suppress(ArithmeticError, LookupError, NameError, TypeError, ValueError):
        return kind(**options)(np.zeros((2, window), np.float32)).shape[1:]
    return None
