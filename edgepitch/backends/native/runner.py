"""A file of weights on the kernel. It runs as a standalone graph does: blocks of audio in, pitch out."""

from __future__ import annotations

import ctypes
import functools
import os
import platform
import warnings
import weakref
from pathlib import Path
from typing import Any, Sequence

import numpy as np

from edgepitch.backends.cores import thread_count
from edgepitch.backends.native.library import library
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.inference.profiles import Profile
from edgepitch.inference.runner import Outputs, Rows, Runner, Session
from edgepitch.model_files.metadata import is_weights, read_description
from edgepitch.model_files.names import STANDALONE, WEIGHTS, sibling, stem_and_form
from edgepitch.model_files.signatures import Standalone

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
        *((name, _POINTER) for name in ("rows", "audio", "states", "workspace")),
        *((name, _POINTER) for name in ("frequency", "confidence", "scores")),
        ("keeps_hum", ctypes.c_bool),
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


def weights_for(path: Path) -> Path | None:
    """The file itself if it is the kernel's; else the weights that the same export wrote beside an FP32 file."""
    if is_weights(path):
        return path
    return sibling(path, WEIGHTS) if stem_and_form(path)[1] in ("fp32", STANDALONE["fp32"]) else None


class KernelRunner(Runner):
    """The C library has checked the weights against their stored answer by the time this is made."""

    signature: Standalone
    name, gains_by_joining, shares_a_file = "native", False, False

    def __init__(self, path: Path, threads: int | None = 1) -> None:
        functions, description, content = _functions(), read_description(path), path.read_bytes()
        self.model, self.threads = _POINTER(), thread_count(threads)
        if status := functions.edgepitch_model_open(content, _SIZE(len(content)), ctypes.byref(self.model)):
            raise EdgepitchError(f"Cannot run {path}. {functions.edgepitch_status_text(status).decode()}")
        # Sessions keep this alive. Nothing is freed at exit, when another thread may still be in a call.
        weakref.finalize(self, functions.edgepitch_model_close, self.model).atexit = False
        self.signature = Standalone(description, functions.ep_state_size(self.model))
        self.workspace_size = functions.ep_workspace_size(self.model)

        info, framing = functions.edgepitch_model_info(self.model).contents, description.framing
        shapes = map(_SIZE, (self.signature.timing.block, framing.estimates, description.estimate_width))
        timing = (info.sample_rate, info.delay) == (framing.sample_rate, self.signature.timing.delay)
        if not (timing and functions.ep_has_shapes(self.model, *shapes)):
            raise EdgepitchError(f"The weights in {path} do not match their description. Export the model again.")
        self.hardware = f"cpu ({info.isa.decode()})"
        if info.failed_isa:
            warnings.warn(
                f"The kernel gives a wrong answer with {info.failed_isa.decode()} on this {platform.machine()} CPU, so "
                f"it uses the slower {info.isa.decode()}. Installing edgepitch with another compiler may mend that.",
                EdgepitchWarning,
                stacklevel=2,
            )

    @classmethod
    def file_for(cls, path: Path) -> Path:
        library()
        if not (weights := weights_for(path)):
            raise EdgepitchError(
                "The native back end runs the .weights file that `edgepitch export` writes beside a combnet's FP32 "
                f"file, and {path} has none. Export it again, or choose auto."
            )
        return weights

    def session(self, profiles: Sequence[Profile], streams: int = 1, *, scores: bool = False) -> Session:
        return _KernelSession(self, streams, scores)


def _aligned_zeros(rows: int, columns: int) -> np.ndarray:
    memory = np.zeros(4 * rows * columns + _CACHE_LINE, np.uint8)
    return np.ndarray((rows, columns), np.float32, memory, -memory.ctypes.data % _CACHE_LINE)


@functools.lru_cache(maxsize=None)
def _helpers(count: int, process: int) -> Any:
    """A pool for each process, since a forked child has none of its parent's threads."""
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(count, "edgepitch")


class _KernelSession(Session):
    """Keeps its buffers while calls have one shape, since binding new ones would cost a live step as much again."""

    def __init__(self, kernel: KernelRunner, streams: int, scores: bool) -> None:
        self._kernel, self._names, self._call = kernel, kernel.signature.outputs(scores), _functions().ep_call
        self._states = _aligned_zeros(streams, kernel.signature.state_size)
        self._workspaces = _aligned_zeros(min(kernel.threads, streams), kernel.workspace_size)
        self._rows = np.arange(streams, dtype=np.uintp)
        self._has_all_rows = True
        self._shape: tuple[int, ...] = ()

    def run(self, new: np.ndarray, rows: Rows = None) -> Outputs:
        if new.shape != self._shape:
            self._bind(*new.shape)
        if rows is not None or not self._has_all_rows:
            self._rows[: len(new)] = range(len(new)) if rows is None else rows
            self._has_all_rows = rows is None
        self._audio[...] = new
        if self._other_shares:
            self._run_on_threads()
        else:
            self._call(self._first_share)
        return {name: output.copy() for name, output in self._outputs}

    def reset(self, row: int) -> None:
        self._states[row] = 0

    def _run_on_threads(self) -> None:
        pool = _helpers(self._kernel.threads - 1, os.getpid())
        # Each task holds the session, so an interrupt cannot free the buffers under it.
        others = [pool.submit(lambda share: self._call(share), share) for share in self._other_shares]
        try:
            self._call(self._first_share)
        finally:
            for other in others:
                other.result()

    def _bind(self, streams: int, samples: int) -> None:
        kernel, blocks = self._kernel, samples // self._kernel.signature.timing.block
        if streams > len(self._states) or not kernel.signature.holds((streams, samples), streams):
            raise ValueError(f"a call of shape {(streams, samples)} does not fit this session")
        shapes = kernel.signature.result_shapes(streams, samples)
        self._shape, self._audio = (streams, samples), np.empty((streams, samples), np.float32)
        self._outputs = [(name, np.empty(shapes[name], np.float32)) for name in self._names]
        threads = max(1, min(len(self._workspaces), streams, streams * blocks // _FRAMES_WORTH_A_THREAD))
        shares = []
        for thread in range(threads):
            own = slice(streams * thread // threads, streams * (thread + 1) // threads)
            arrays: list[np.ndarray] = [self._rows[own], self._audio[own], self._states, self._workspaces[thread]]
            arrays += [output[own] for _, output in self._outputs]
            addresses = (array.ctypes.data for array in arrays)
            shares.append(ctypes.byref(_Call(kernel.model, own.stop - own.start, blocks, *addresses)))
        self._first_share, *self._other_shares = shares
