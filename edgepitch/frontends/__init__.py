"""Host code that turns frames of samples into a network's input, the same in training and in tracking.

Each module here is one kind of front end, and names its class ``FRONT_END``. Stored models depend on what a kind
computes, so a change to that is a new kind.
"""

from __future__ import annotations

import importlib
from abc import ABC, abstractmethod

import numpy as np

from edgepitch.description import ModelDescription
from edgepitch.errors import EdgepitchError


class FrontEnd(ABC):
    """Serves one recording from its start, so it may remember earlier frames."""

    #: Frames to hand over together where they are at hand, for a front end that uses clip-wide statistics.
    span = 1

    @abstractmethod
    def __call__(self, frames: np.ndarray) -> np.ndarray:
        """Map read-only float32 ``[frames, window]`` to float32 ``[frames, *shape]``."""


def create_front_end(description: ModelDescription) -> FrontEnd:
    spec = description.front_end
    try:
        front_end = importlib.import_module(f"{__name__}.{spec.kind}").FRONT_END
    except (ModuleNotFoundError, AttributeError) as error:
        raise EdgepitchError(f"This model needs the front end {spec.kind!r}. Upgrade edgepitch.") from error
    return front_end(**spec.options)
