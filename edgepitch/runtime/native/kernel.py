"""A file of weights on the kernel. It runs as a standalone graph does: blocks of audio in, pitch out."""

from __future__ import annotations

import ctypes
import functools
import os
import platform
import warnings
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.runtime.backend import DEFAULT_BATCH
from edgepitch.runtime.model_file import read_description
from edgepitch.runtime.native.library import library
from edgepitch.runtime.standalone import Standalone, Step, StreamSession

_POINTER, _SIZE = ctypes.c_void_p, ctypes.c_size_t
_CACHE_LINE = 64
#: Waking a thread costs about as much as a few frames do.
_FRAMES_WORTH_A_THREAD = 16


class _Info(ctypes.Structure):
    """``edgepitch_info`` of native/include/edgepitch.h."""

    _fields_ = (
        *((name, ctypes.c_int) for name in ("sample_rate", "hop", "delay")),
        ("threshold", ctypes.c_float),
        *((name, ctypes.c_char_p) for name in ("isa", "failed_isa")),
    )


class _Call(ctypes.Structure):
    """``call`` of native/src/model.h."""

    _fields_ = (
        ("model", _POINTER),
        *((name, _SIZE) for name in ("streams", "blocks")),
        *((name, _POINTER) for name in ("audio", "states", "workspace", "frequency", "confidence", "scores")),
    )


@functools.lru_cache(maxsize=None)
def _functions() -> Any:
    functions = library()
    functions.edgepitch_status_text.restype = ctypes.c_char_p
    functions.edgepitch_model_info.restype = ctypes.POINTER(_Info)
    functions.ep_state_size.restype = functions.ep_workspace_size.restype = _SIZE
    functions.ep_has_shapes.restype = ctypes.c_bool
    functions.ep_call.restype = functions.edgepitch_model_close.restype = None
    return functions


class Kernel(Standalone):
    """The C library has checked the weights against their stored answer by the time this is made."""

    def __init__(self, path: Path, batch: int = DEFAULT_BATCH, threads: int = 1) -> None:
        functions, description, content = _functions(), read_description(path), path.read_bytes()
        self.model, self.threads = _POINTER(), threads
        if status := functions.edgepitch_model_open(content, _SIZE(len(content)), ctypes.byref(self.model)):
            raise EdgepitchError(f"Cannot run {path}. {functions.edgepitch_status_text(status).decode()}")
        # Sessions keep this alive. Nothing is freed at exit, when another thread may still be in a call.
        weakref.finalize(self, functions.edgepitch_model_close, self.model).atexit = False
        super().__init__(description, functions.ep_state_size(self.model), batch)
        self.workspace_size = functions.ep_workspace_size(self.model)

        info, framing = functions.edgepitch_model_info(self.model).contents, description.framing
        shapes = map(_SIZE, (self.timing.block, framing.estimates, description.estimate_width))
        timing = (info.sample_rate, info.delay) == (framing.sample_rate, self.timing.delay)
        if not (timing and functions.ep_has_shapes(self.model, *shapes)):
            raise EdgepitchError(f"The weights in {path} do not match their description. Export the model again.")
        self.isa: str = info.isa.decode()
        if info.failed_isa:
            warnings.warn(
                f"The kernel gives a wrong answer with {info.failed_isa.decode()} on this {platform.machine()} CPU, so "
                f"it uses {self.isa}, which is slower. Installing edgepitch with another compiler may mend that.",
                EdgepitchWarning,
                stacklevel=2,
            )

    def session(self, streams: int, *, scores: bool = False) -> StreamSession:
        return _KernelStreams(self, streams, scores)


def _aligned_zeros(rows: int, columns: int) -> np.ndarray:
    memory = np.zeros(4 * rows * columns + _CACHE_LINE, np.uint8)
    return np.ndarray((rows, columns), np.float32, memory, -memory.ctypes.data % _CACHE_LINE)


@functools.lru_cache(maxsize=None)
def _helpers(count: int, process: int) -> Any:
    """A pool for each process, since a forked child has none of its parent's threads."""
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(count, "edgepitch")


class _KernelStreams(StreamSession):
    """Keeps its buffers for as long as calls have one length, since binding new ones would cost a live step as much."""

    def __init__(self, kernel: Kernel, streams: int, scores: bool) -> None:
        self._kernel, self._scores, self._call = kernel, scores, _functions().ep_call
        self._states = _aligned_zeros(streams, kernel.state_size)
        self._workspaces = _aligned_zeros(min(kernel.threads, streams), kernel.workspace_size)
        self._bind(kernel.timing.block)

    def run(self, audio: np.ndarray) -> Step:
        if audio.shape[1] != self._audio.shape[1]:
            self._bind(audio.shape[1])
        self._audio[...] = audio
        if self._other_shares:
            self._run_on_threads()
        else:
            self._call(self._first_share)
        return Step(*map(np.ndarray.copy, self._results))

    def _run_on_threads(self) -> None:
        pool = _helpers(self._kernel.threads - 1, os.getpid())
        # Each task holds the session, so an interrupt cannot free the buffers under it.
        others = [pool.submit(lambda share: self._call(share), share) for share in self._other_shares]
        try:
            self._call(self._first_share)
        finally:
            for other in others:
                other.result()

    def _bind(self, samples: int) -> None:
        kernel, streams = self._kernel, len(self._states)
        blocks, frames = samples // kernel.timing.block, samples // kernel.timing.hop
        self._audio = np.empty((streams, blocks * kernel.timing.block), np.float32)
        shapes = [(streams, frames)] * 2 + [(streams, frames, kernel.description.estimate_width)] * self._scores
        self._results = [np.empty(shape, np.float32) for shape in shapes]
        threads = max(1, min(len(self._workspaces), streams * blocks // _FRAMES_WORTH_A_THREAD))
        shares = []
        for thread in range(threads):
            rows = slice(streams * thread // threads, streams * (thread + 1) // threads)
            arrays = self._audio[rows], self._states[rows], self._workspaces[thread], *(a[rows] for a in self._results)
            addresses = (array.ctypes.data for array in arrays)
            shares.append(ctypes.byref(_Call(kernel.model, rows.stop - rows.start, blocks, *addresses)))
        self._first_share, *self._other_shares = shares

    def state(self, stream: int) -> np.ndarray:
        return self._states[stream].copy()

    def set_state(self, stream: int, state: np.ndarray) -> None:
        self._states[stream] = state
