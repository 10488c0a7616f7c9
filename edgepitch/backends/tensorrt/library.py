"""Loading TensorRT, and hearing what it says: it reports failure as None or False, and the reason only to a logger."""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import logging
from collections import deque
from typing import Any, Iterator

from edgepitch import jetson
from edgepitch.errors import EdgepitchError
from edgepitch.jetson.signals import postponing_handlers

LOG = logging.getLogger("edgepitch.tensorrt")
LOG.addHandler(logging.NullHandler())


class Library:
    """One of the modules ``tensorrt`` and ``tensorrt_rtx``, with the logger that all its objects must share."""

    def __init__(self, module: Any) -> None:
        self.trt = module
        self.version: str = module.__version__
        self.is_rtx: bool = module.__name__ == "tensorrt_rtx"
        self._complaints: deque[tuple[int, str]] = deque(maxlen=8)
        self._swallowed: deque[BaseException] = deque(maxlen=1)
        self.logger = _logger(module, self._complaints, self._swallowed)

    def __str__(self) -> str:
        return f"{'TensorRT-RTX' if self.is_rtx else 'TensorRT'} {self.version}"

    @contextlib.contextmanager
    def keeping_interrupts(self) -> Iterator[None]:
        """Goes around calls that may log, since TensorRT's bindings swallow whatever the logger raises.

        A signal's handler runs at the next line of Python, which is often the logger's first, outside any ``try``.
        So handlers wait until the block ends. Anything else that the logger met is raised there too.
        """
        with postponing_handlers():
            try:
                yield
            finally:
                if self._swallowed:
                    raise self._swallowed.pop()

    def reason(self) -> str:
        """The errors logged since this was last asked, or else the warnings: 8.5 only warns of a missing driver."""
        complaints = list(self._complaints)
        self._complaints.clear()
        worst = max((level for level, _ in complaints), default=0)
        return "; ".join(dict.fromkeys(text for level, text in complaints if level == worst)) or "it gave no reason"

    def cannot_start(self) -> EdgepitchError:
        """The error for a builder or runtime that could not be made."""
        return EdgepitchError(f"{self} cannot start: {self.reason()}. It needs an NVIDIA GPU. Run: edgepitch doctor")


@functools.lru_cache(maxsize=None)  # TensorRT keeps its first logger for as long as the process lives
def library_of(module: Any) -> Library:
    """The one ``Library`` of an imported module."""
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


def _logger(trt: Any, complaints: deque[tuple[int, str]], swallowed: deque[BaseException]) -> Any:
    severities = trt.ILogger.Severity
    levels = {severities.VERBOSE: logging.DEBUG, severities.INFO: logging.INFO, severities.WARNING: logging.WARNING}

    class Logger(trt.ILogger):
        def log(self, severity: Any, message: str) -> None:
            try:
                level = levels.get(severity, logging.ERROR)
                if level >= logging.WARNING:
                    complaints.append((level, message.strip()))
                LOG.log(level, message)
            except BaseException as error:
                swallowed.append(error)

    return Logger()
