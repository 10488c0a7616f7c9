"""Loading TensorRT, and hearing what it says: it reports failure as None or False, and the reason only to a logger."""

from __future__ import annotations

import functools
import importlib.util
import logging
from collections import deque
from typing import Any

from edgepitch import jetson
from edgepitch.errors import EdgepitchError

LOG = logging.getLogger("edgepitch.tensorrt")
LOG.addHandler(logging.NullHandler())


class Library:
    """One of the modules ``tensorrt`` and ``tensorrt_rtx``, with the logger that all its objects must share."""

    def __init__(self, module: Any) -> None:
        self.trt = module
        self.version: str = module.__version__
        self.is_rtx: bool = module.__name__ == "tensorrt_rtx"
        self._complaints: deque[tuple[int, str]] = deque(maxlen=8)
        self.logger = _logger(module, self._complaints)

    def __str__(self) -> str:
        return f"{'TensorRT-RTX' if self.is_rtx else 'TensorRT'} {self.version}"

    def reason(self) -> str:
        """The errors logged since this was last asked, or else the warnings: 8.5 only warns of a missing driver."""
        complaints = list(self._complaints)
        self._complaints.clear()
        worst = max((level for level, _ in complaints), default=0)
        return "; ".join(dict.fromkeys(text for level, text in complaints if level == worst)) or "it gave no reason"

    def cannot_start(self) -> EdgepitchError:
        return EdgepitchError(f"{self} cannot start: {self.reason()}. It needs an NVIDIA GPU. Run: edgepitch doctor")


@functools.lru_cache(maxsize=None)  # TensorRT keeps its first logger for as long as the process lives
def library_of(module: Any) -> Library:
    return Library(module)


def load_tensorrt() -> Library:
    """The TensorRT that can run engines."""
    try:
        return library_of(importlib.import_module("tensorrt"))
    except (ImportError, OSError) as error:
        explanation = jetson.explain_import_failure("tensorrt", error)
        if importlib.util.find_spec("tensorrt_rtx"):
            explanation += (
                " TensorRT-RTX is installed, but serves only to check that a model compiles: edgepitch cannot run its "
                "engines, so it could not verify one, and builds none."
            )
        raise EdgepitchError(explanation) from error


def _logger(trt: Any, complaints: deque[tuple[int, str]]) -> Any:
    severities = trt.ILogger.Severity
    levels = {severities.VERBOSE: logging.DEBUG, severities.INFO: logging.INFO, severities.WARNING: logging.WARNING}

    class Logger(trt.ILogger):
        def log(self, severity: Any, message: str) -> None:
            level = levels.get(severity, logging.ERROR)
            LOG.log(level, message)
            if level >= logging.WARNING:
                complaints.append((level, message.strip()))

    return Logger()
