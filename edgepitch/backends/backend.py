"""A model on a runtime. This is the one place that decides whether a call is plain or standalone."""

from __future__ import annotations

import enum
import numbers
import threading
import warnings
from pathlib import Path
from typing import Any, Sequence

import numpy as np

from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.inference.profiles import Profile
from edgepitch.inference.runner import Route, Runner
from edgepitch.model_files.signatures import Plain, Standalone, Timing

MAX_STREAMS = 4096
#: The most whole recordings that share each call.
FILES_TOGETHER = 16


class Use(enum.Enum):
    """What a graph is wanted for. The fastest way to run it differs."""

    FILE = enum.auto()
    #: Up to ``FILES_TOGETHER`` whole recordings.
    FILES = enum.auto()
    LIVE = enum.auto()
    GROUP = enum.auto()


def checked_count(count: Any) -> int:
    """A number of streams, as the user gave it."""
    if not (isinstance(count, numbers.Integral) and not isinstance(count, bool) and 1 <= int(count) <= MAX_STREAMS):
        raise EdgepitchError(f"The number of streams is {count!r}. Give a whole number from 1 to {MAX_STREAMS}.")
    return int(count)


class Backend:
    """A plain graph, a standalone graph or both, from the file at ``path``.

    It opens what a file needs at once, so that a runtime that cannot be had shows then, and the rest when first asked.
    """

    def __init__(self, path: Path, runners: Sequence[Runner], batch: int, *, on_gpu: bool = False) -> None:
        self.path, self.runners, self.batch, self.on_gpu = path, runners, batch, on_gpu
        self.description = runners[0].signature.description
        self._plain, self._standalone = (
            next((runner for runner in runners if isinstance(runner.signature, kind)), None)
            for kind in (Plain, Standalone)
        )
        self._failed: set[Profile] = set()
        self._lock = threading.Lock()
        _keep_freed_memory()
        try:
            runner = self.route(Use.FILE).runner
        except BaseException:
            self.close()
            raise
        self.name, self.hardware = runner.name, runner.hardware

    def route(self, use: Use, streams: int = 1) -> Route:
        """How to run this many recordings. Where a GPU fails on the standalone graph, the plain one takes over."""
        if self._plain is None:
            return self._loaded(self._route(self.runners[0], use, streams))
        plain = self._route(self._plain, use, streams)
        if not (self._standalone and self._prefers_standalone(use)):
            return self._loaded(plain)
        standalone = self._route(self._standalone, use, streams)
        if not self._failed.isdisjoint(standalone.profiles):
            return self._loaded(plain)
        try:
            return self._loaded(standalone)
        except EdgepitchError as error:
            self._loaded(plain)  # if this fails too, the fault is not the standalone file's
            self._failed.add(failed := standalone.profiles[0])
            warnings.warn(
                f"The GPU cannot run the standalone file on {failed}, so it runs the plain graph there, which leaves "
                f"more work to the CPU. {error}",
                EdgepitchWarning,
                stacklevel=4,
            )
            return plain

    def joins_files(self) -> bool:
        """Whether short recordings are tracked faster together than in turn."""
        if not self.runners[0].gains_by_joining:
            return False
        if self._plain and not self._prefers_standalone(Use.FILES):
            return self._joins_plain_calls()
        try:
            return self.route(Use.FILES, FILES_TOGETHER).runner is self._standalone or self._joins_plain_calls()
        except EdgepitchError as error:
            warnings.warn(f"Each recording takes its own calls. {error}", EdgepitchWarning, stacklevel=3)
            return False

    def lacks_standalone(self) -> bool:
        """Whether a standalone file would let a group's streams share calls that they now cannot."""
        return not (self._standalone or self._joins_plain_calls()) and self._prefers_standalone(Use.GROUP)

    def close(self) -> None:
        """Release the device. Calling it again does nothing."""
        for runner in self.runners:
            runner.close()

    def _joins_plain_calls(self) -> bool:
        return self.description.is_frame_wise or self.runners[0].joins_calls

    def _prefers_standalone(self, use: Use) -> bool:
        description = self.description
        if not (description.state or description.is_frame_wise) and use in (Use.FILE, Use.FILES):
            return False  # the plain graph gives a network with context its own padding at a recording's ends
        if self.on_gpu:
            # Its spectra might be lowered to FP16, and only a group is worth that risk.
            return use is Use.GROUP or description.precision != "fp16" or self.runners[0].keeps_types
        # The two graphs round INT8 differently, and a stream must give the same in a group as alone.
        if description.is_frame_wise or description.precision == "int8":
            return False
        if use is Use.LIVE:
            waits = Timing.of(description).delay > round(description.look_ahead * description.framing.sample_rate)
            return bool(description.state) and not waits
        return use is not Use.FILE  # numpy's FFT is faster

    def _route(self, runner: Runner, use: Use, streams: int) -> Route:
        """Live streams get fixed sizes. Whole recordings, whose number varies, share flexible ones."""
        signature = runner.signature
        if use in (Use.FILE, Use.FILES):
            profiles = [Profile.batches(signature, self.batch, 1 if streams == 1 else FILES_TOGETHER)]
        elif self.on_gpu and runner is self._standalone and streams > 1:  # a second engine is not worth its build
            profiles = [Profile.live(signature, streams)]
        else:
            profiles = [Profile.live(signature, streams), Profile.batches(signature, self.batch, streams)]
        return Route(runner, tuple(dict.fromkeys(profiles)), streams, self.batch)

    def _loaded(self, route: Route) -> Route:
        with self._lock:
            route.runner.load(route.profiles)
        return route


def _keep_freed_memory() -> None:
    """glibc hands back freed pieces that are larger than any before, and then every batch pays for page faults.

    Freeing one large block, never touched, stops that.
    """
    np.empty(8 << 20, np.uint8)
