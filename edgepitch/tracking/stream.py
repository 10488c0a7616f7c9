"""Tracking audio as it arrives."""

from __future__ import annotations

import warnings
from typing import Any, Callable

import numpy as np

from edgepitch.audio.arrays import as_array, as_float32, finite_peak, time_axis
from edgepitch.audio.channels import Mixer
from edgepitch.audio.sources import FAR_OUT_OF_RANGE
from edgepitch.backends.backend import Backend, Use
from edgepitch.backends.native.runner import KernelRunner
from edgepitch.backends.native.stream import KernelStream
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.inference.runner import Route
from edgepitch.outputs.track import PitchTrack
from edgepitch.tracking.options import Options
from edgepitch.tracking.recordings import last_estimates, pipeline_on
from edgepitch.tracking.track_builder import TrackBuilder, empty_track

_FLOAT32 = np.dtype(np.float32)
# Beyond this, a spectrum's power overflows float32.
_OVERFLOWING = 1e12
_SHORT_CHUNK = 1024
# So few columns are the channels of a short chunk, however few its rows.
_FEW_CHANNELS = range(1, 8)


class PitchStream:
    """One recording, pushed in chunks. ``Tracker.stream`` makes one; it serves one thread at a time.

    Attributes:
        latency: Seconds of audio needed past a frame's time before the frame is returned.
    """

    def __init__(self, backend: Backend, sample_rate: int, options: Options) -> None:
        route = backend.route(Use.LIVE)
        builder = TrackBuilder(route, sample_rate, options, loudness=False)
        self.latency = builder.latency
        self._stages: _Stages | _WithinTheKernel | None
        if isinstance(route.runner, KernelRunner) and builder.adds_nothing:
            self._stages = _WithinTheKernel(route.runner, builder.threshold, options.keep_hum)
        else:
            self._stages = _Stages(route, builder)
        self._sample_rate, self._channel = sample_rate, options.channel
        self._channels = 0
        self._mixer: Mixer

    def push(self, chunk: Any) -> PitchTrack:
        """Take the next samples, of any length, and return the frames that are now final.

        A chunk that is refused leaves the stream as it was.
        """
        if self._stages is None:
            raise EdgepitchError("This stream has been flushed. Start another with tracker.stream(sample_rate).")
        plain = self._channels == 1 and type(chunk) is np.ndarray and chunk.dtype is _FLOAT32 and chunk.ndim == 1
        return self._stages.push(chunk if plain else self._mono(as_float32(as_array(chunk))))

    def flush(self) -> PitchTrack:
        """End the recording, and return its remaining frames. A second call returns none."""
        stages, self._stages = self._stages, None
        return stages.flush() if stages else empty_track()

    def _mono(self, samples: np.ndarray) -> np.ndarray:
        if not samples.size and (samples.ndim == 1 or not any(samples.shape)):
            return samples.reshape(0)
        if samples.ndim == 1:
            samples = samples[:, None]
        elif self._channels:
            samples = samples.T if samples.shape[1] != self._channels == samples.shape[0] else samples
        elif _has_channels_first(samples.shape):
            samples = samples.T
        if not self._channels:
            self._mixer = Mixer(samples.shape[1], self._sample_rate, self._channel)
            self._channels = samples.shape[1]
        if samples.shape[1] != self._channels:
            raise EdgepitchError(
                f"This stream has {self._channels} channel(s), and the chunk has shape {samples.shape}. "
                "Give every chunk the same channels."
            )
        return self._mixer(samples)


class _Stages:
    """The general path, for any model, rate and options."""

    def __init__(self, route: Route, builder: TrackBuilder) -> None:
        self._builder, self._pipeline, self._check_range = builder, pipeline_on(route, builder.decoder), RangeCheck()

    def push(self, samples: np.ndarray) -> PitchTrack:
        self._check_range(samples)
        ready = self._builder.push(samples, self._pipeline.missing)
        return empty_track() if ready is None else self._builder.track(self._pipeline.push(ready))

    def flush(self) -> PitchTrack:
        return self._builder.last_track(last_estimates(self._pipeline, self._builder, self._builder.closing()))


class _WithinTheKernel:
    """The same in one call of C, where the stages would cost as much again as the network."""

    def __init__(self, kernel: KernelRunner, threshold: float, keep_hum: bool) -> None:
        self._stream, self._check_range = KernelStream(kernel, threshold, keep_hum, FAR_OUT_OF_RANGE), RangeCheck()

    def push(self, samples: np.ndarray) -> PitchTrack:
        if (columns := self._stream.push(samples)) is None:
            self._check_range(samples)
            self._stream.settings.largest_sample = _OVERFLOWING
            columns = self._stream.push(samples)
        return PitchTrack(*columns) if columns else empty_track()

    def flush(self) -> PitchTrack:
        return PitchTrack(*self._stream.flush())


class RangeCheck:
    """Refuses chunks that are not finite or would overflow, and warns once of any far outside ±1."""

    def __init__(self, warn: Callable[[str], None] | None = None) -> None:
        self._expected_peak = FAR_OUT_OF_RANGE
        self._warn = warn or (lambda message: warnings.warn(message, EdgepitchWarning, stacklevel=5))

    def __call__(self, samples: np.ndarray, name: str = "the chunk") -> None:
        # One product clears most short chunks, since no sample exceeds the root of their energy.
        if samples.size <= _SHORT_CHUNK and np.vdot(samples, samples) <= FAR_OUT_OF_RANGE**2:
            return
        peak = finite_peak(samples, name)
        if peak <= self._expected_peak:
            return
        # A stream cannot know its peak in advance, and a gain that changed would make results depend on the chunks.
        message = f"The samples of {name} reach {peak:.3g}, far outside ±1. Divide them by their full scale."
        if peak > _OVERFLOWING:
            raise EdgepitchError(message)
        self._expected_peak = _OVERFLOWING
        self._warn(f"{message} Only a level-invariant model is unaffected.")


def _has_channels_first(shape: tuple[int, ...]) -> bool:
    """Of a stream's first chunk, which settles its channels."""
    rows, columns = shape
    if columns in _FEW_CHANNELS:
        return False
    axis = time_axis(shape)
    if axis is None and rows < columns:
        raise EdgepitchError(
            f"The shape {shape} is ambiguous: either axis might be the channels. "
            "First push an empty chunk of shape (0, channels)."
        )
    return axis == 1
