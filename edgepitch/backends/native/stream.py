"""The C library's own stream, for live audio that needs nothing else. A test holds it equal to the general path."""

from __future__ import annotations

import ctypes
import weakref
from typing import Tuple

import numpy as np

from edgepitch.backends.native.library import library
from edgepitch.backends.native.runner import KernelRunner

#: A track's time, frequency, confidence and voicing.
Columns = Tuple[np.ndarray, ...]

_TYPES = (np.float64, np.float64, np.float32, np.bool_)
_FRAME_BYTES = 24  # of an edgepitch_frame
_FRAMES_AHEAD = 256


class _TrackStream(ctypes.Structure):
    """``track_stream`` of native/python/binding.c."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("stream", "frames")),
        ("capacity", ctypes.c_size_t),
        *((name, ctypes.c_float) for name in ("largest_sample", "threshold")),
        ("columns", ctypes.c_void_p * len(_TYPES)),
    )


class KernelStream:
    """Its results are slices of arrays that were made ahead, since making four would cost a fifth of a push."""

    def __init__(self, kernel: KernelRunner, threshold: float, keep_hum: bool, largest_sample: float) -> None:
        self._kernel, self._library, stream = kernel, library(), ctypes.c_void_p()
        if self._library.edgepitch_stream_open(kernel.model, ctypes.byref(stream)):
            raise MemoryError
        weakref.finalize(self, self._library.edgepitch_stream_close, stream).atexit = False
        self._library.edgepitch_stream_keep_hum(stream, ctypes.c_bool(keep_hum))
        self.settings = _TrackStream(stream, None, 0, largest_sample, threshold)
        self._handle, self._push = ctypes.addressof(self.settings), self._library.ep_push
        self._push.argtypes = ctypes.c_void_p, ctypes.c_char_p, ctypes.c_size_t
        timing = kernel.signature.timing
        self._hop, self._held_back = timing.hop, timing.delay // timing.hop + 1
        self._make_room(0)

    def push(self, samples: np.ndarray) -> Columns | None:
        """The frames of float32 samples; or ``None``, with nothing taken, if one is beyond ``largest_sample``."""
        count = len(samples)
        if count > self._samples_with_room:
            self._make_room(count)
        self._samples_with_room -= count
        frames = self._push(self._handle, samples.tobytes(), count)
        return self._next(frames) if frames > 0 else None if frames else ()

    def flush(self) -> Columns:
        """The remaining frames."""
        return self._next(self._library.ep_flush(ctypes.c_void_p(self._handle)))

    def _next(self, frames: int) -> Columns:
        (time, frequency, confidence, voiced), given = self._columns, slice(self._used, self._used + frames)
        self._used += frames
        return time[given], frequency[given], confidence[given], voiced[given]

    def _make_room(self, samples: int) -> None:
        self._samples_with_room = max(samples, _FRAMES_AHEAD * self._hop)
        frames = self._samples_with_room // self._hop + 1 + self._held_back
        self._columns, self._used = [np.empty(frames, kind) for kind in _TYPES], 0
        self._frames = np.empty(frames * _FRAME_BYTES, np.uint8)
        self.settings.frames, self.settings.capacity = self._frames.ctypes.data, frames
        self.settings.columns[:] = [column.ctypes.data for column in self._columns]
