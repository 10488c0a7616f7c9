"""Pitch (f0) tracking for NVIDIA Jetson boards and ordinary computers.

The names in ``__all__`` are the public API, with the few submodules that docs/api.md lists. The others may change.
"""

from __future__ import annotations

import importlib
import sys
from typing import TYPE_CHECKING, Any

from edgepitch._moved import Forwarder
from edgepitch._version import __version__
from edgepitch.errors import EdgepitchError, EdgepitchWarning

if TYPE_CHECKING:
    from edgepitch.backends.build import Engine, build
    from edgepitch.benchmarking import BenchReport, bench
    from edgepitch.diagnosis import doctor
    from edgepitch.evaluation import EvalReport, evaluate
    from edgepitch.exporting import export
    from edgepitch.jetson import locked_clocks
    from edgepitch.networks import models
    from edgepitch.tracking import PitchBatch, PitchStream, PitchTrack, StreamGroup, Tracker, live, track, track_files
    from edgepitch.training import train

sys.meta_path.append(Forwarder())

# Each stage loads on first use, so that tracking never pays for torch.
_STAGES = {
    "BenchReport": "benchmarking",
    "Engine": "backends.build",
    "EvalReport": "evaluation",
    "PitchBatch": "tracking",
    "PitchStream": "tracking",
    "PitchTrack": "tracking",
    "StreamGroup": "tracking",
    "Tracker": "tracking",
    "bench": "benchmarking",
    "build": "backends.build",
    "doctor": "diagnosis",
    "evaluate": "evaluation",
    "export": "exporting",
    "live": "tracking",
    "locked_clocks": "jetson",
    "models": "networks",
    "track": "tracking",
    "track_files": "tracking",
    "train": "training",
}

__all__ = [
    "BenchReport",
    "EdgepitchError",
    "EdgepitchWarning",
    "Engine",
    "EvalReport",
    "PitchBatch",
    "PitchStream",
    "PitchTrack",
    "StreamGroup",
    "Tracker",
    "__version__",
    "bench",
    "build",
    "doctor",
    "evaluate",
    "export",
    "live",
    "locked_clocks",
    "models",
    "track",
    "track_files",
    "train",
]


def __getattr__(name: str) -> Any:
    if name not in _STAGES:
        raise AttributeError(f"module 'edgepitch' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"edgepitch.{_STAGES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
