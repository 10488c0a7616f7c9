"""A loaded model, and the one-line way to use it."""

from __future__ import annotations

import contextlib
import functools
import os
import warnings
from pathlib import Path
from typing import Any, Sequence

import numpy as np

from edgepitch.audio import Audio, open_audio
from edgepitch.audio.limits import checked_sample_rate
from edgepitch.backends.selection import open_backend
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.files import PathLike
from edgepitch.inference.grid import DEFAULT_HOP
from edgepitch.inference.stopwatch import Stopwatch
from edgepitch.runtime.backend import Backend, Use, checked_count
from edgepitch.runtime.cores import thread_count
from edgepitch.tracking.group import StreamGroup
from edgepitch.tracking.online import OnlineGroup, OnlineTracker
from edgepitch.tracking.options import Options
from edgepitch.tracking.result import PitchTrack
from edgepitch.tracking.stream import PitchStream
from edgepitch.tracking.voicing import tidy


class Tracker:
    """A model on a back end. Threads may share one, and a pickled one loads its model again where it arrives.

    Args:
        model: An exported ONNX file or a checkpoint. ``None`` is the bundled model.
        backend: "auto", "cpu", "pytorch", "tensorrt", "ort-cuda" or "ort-tensorrt".
        threads: CPU threads for the network. ``None`` is one for each core that the process may use.
        batch: Frames in each call of the network. ``None`` is 128, or 256 for a stateful model on the CPU.

    Attributes:
        backend: What runs the model, which tells what "auto" chose.
        hardware: What it runs on.
        description: What the model says about itself.
    """

    def __init__(
        self,
        model: PathLike | None = None,
        backend: str = "auto",
        threads: int | None = None,
        *,
        batch: int | None = None,
    ) -> None:
        if not (model is None or isinstance(model, (str, os.PathLike))):
            raise EdgepitchError(f"A model cannot be {type(model).__name__}. Give the path of its file.")
        opened = open_backend(model, backend, threads=threads, batch=batch)
        self._opened: Backend | None = opened
        if model is not None and Path(model).is_file():
            model = os.path.abspath(model)
        self._arguments = {"model": model, "backend": backend, "threads": threads, "batch": batch}
        self.backend, self.hardware, self.description = opened.name, opened.hardware, opened.description
        if not self.description.weights.trained:
            warnings.warn(
                f"The weights of this {self.description.network} model are untrained, so its pitch means nothing. "
                "Train it with `edgepitch train`, or use the bundled model.",
                EdgepitchWarning,
                stacklevel=2,
            )

    def track(
        self,
        audio: Audio,
        sample_rate: int | None = None,
        *,
        hop: float = DEFAULT_HOP,
        hop_samples: int | None = None,
        fmin: float | None = None,
        fmax: float | None = None,
        channel: int | None = None,
        threshold: float | None = None,
        min_voiced: float = 0.0,
        min_unvoiced: float = 0.0,
        fill_gaps: bool = False,
        viterbi: bool = False,
        refine: bool = False,
    ) -> PitchTrack:
        """Track a recording. Frame i lies at ``i * hop``, and there are ``1 + floor(duration / hop)`` frames.

        Args:
            audio: A path, "-" for standard input, a binary file object, or samples as a list, array or CPU tensor.
            sample_rate: The rate of samples, in hertz. A file states its own.
            hop: Seconds between frames.
            hop_samples: The hop in the recording's samples, in place of ``hop``.
            fmin: The lowest pitch to report, in hertz. A source below it is unvoiced.
            fmax: The highest. A source above it is unvoiced.
            channel: The channel to track, counted from 0. ``None`` mixes them all.
            threshold: The confidence from which a frame is voiced. ``None`` is the model's own.
            min_voiced: Voiced runs shorter than this many seconds become unvoiced.
            min_unvoiced: Gaps shorter than this many seconds become voiced, with interpolated pitch.
            fill_gaps: Interpolate the pitch of unvoiced frames from the voiced ones. They stay unvoiced.
            viterbi: Decode the likeliest smooth path, not each frame by itself.
            refine: Sharpen steady pitch to a fraction of a cent, as a tuner needs.
        """
        options = Options(
            hop, hop_samples, fmin, fmax, channel, threshold, min_voiced, min_unvoiced, fill_gaps, viterbi, refine
        )
        return self._track(audio, sample_rate, options)

    def stream(
        self,
        sample_rate: int,
        *,
        hop: float = DEFAULT_HOP,
        hop_samples: int | None = None,
        fmin: float | None = None,
        fmax: float | None = None,
        channel: int | None = None,
        threshold: float | None = None,
        refine: bool = False,
    ) -> PitchStream:
        """Start tracking a recording that arrives in chunks. The options are those of ``track``."""
        rate = checked_sample_rate(sample_rate)
        options = Options(hop, hop_samples, fmin, fmax, channel, threshold, refine=refine)
        return PitchStream(OnlineTracker(self._backend, rate, options, Use.LIVE), rate, channel)

    def streams(
        self,
        count: int,
        sample_rate: int,
        *,
        hop: float = DEFAULT_HOP,
        hop_samples: int | None = None,
        fmin: float | None = None,
        fmax: float | None = None,
        threshold: float | None = None,
        refine: bool = False,
    ) -> StreamGroup:
        """Start ``count`` mono streams, which share each call of the network. The options are those of ``track``."""
        count, rate = checked_count(count), checked_sample_rate(sample_rate)
        options = Options(hop, hop_samples, fmin, fmax, threshold=threshold, refine=refine)
        if count > 1 and not self._joins_recordings(Use.GROUP):
            warnings.warn(
                f"This {self.description.network} model has no standalone file, so each stream takes its own call. "
                "For one call, export it with --standalone.",
                EdgepitchWarning,
                stacklevel=2,
            )
        return StreamGroup(OnlineGroup(self._backend, [rate] * count, options, whole=False), count)

    def close(self) -> None:
        """Release the model and its device."""
        opened, self._opened = self._opened, None
        if opened is not None:
            opened.close()

    def __enter__(self) -> Tracker:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(type(self), **self._arguments), ()  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return f"<Tracker: {describe(self)}>"

    @property
    def _backend(self) -> Backend:
        if self._opened is None:
            raise EdgepitchError("This Tracker is closed. Make another.")
        return self._opened

    def _joins_recordings(self, use: Use) -> bool:
        """Whether one call of the network can serve many recordings."""
        return self._backend.joins_calls or self._backend.standalone(use) is not None

    def _track(
        self, audio: Audio, sample_rate: int | None, options: Options, stopwatch: Stopwatch | None = None
    ) -> PitchTrack:
        with contextlib.ExitStack() as stack:
            opening = map(stack.enter_context, [open_audio(audio, sample_rate, channel=options.channel)])
            (recording,) = stopwatch.timed("load", opening) if stopwatch else opening
            online = OnlineTracker(self._backend, recording.sample_rate, options, Use.FILE, stopwatch)
            return _tidied(online.finish(recording.blocks), options)

    def _track_together(self, recordings: Sequence[tuple[np.ndarray, int]], options: Options) -> list[PitchTrack]:
        """As ``_track`` for each pair of mono samples and their rate, in calls that they share."""
        samples, rates = zip(*recordings)
        tracks = OnlineGroup(self._backend, rates, options, whole=True).finish(samples)
        return [_tidied(track, options) for track in tracks]


def _tidied(track: PitchTrack, options: Options) -> PitchTrack:
    if not np.isfinite(track.frequency).all():
        raise EdgepitchError("The model's output is not finite, so its weights are damaged. Use another model.")
    tidy(track, min_voiced=options.min_voiced, min_unvoiced=options.min_unvoiced, fill_gaps=options.fill_gaps)
    return track


def describe(tracker: Tracker) -> str:
    """The model, back end and hardware, in words."""
    description = tracker.description
    return f"{description.network} {description.precision} with {tracker.backend} on {tracker.hardware}"


def track(
    audio: Audio,
    sample_rate: int | None = None,
    *,
    model: PathLike | None = None,
    backend: str = "auto",
    threads: int | None = None,
    **options: Any,
) -> PitchTrack:
    """Track one recording. The arguments are those of ``Tracker`` and ``Tracker.track``.

    The bundled model stays loaded between calls. For any other, keep a ``Tracker``.
    """
    if model is None and backend in ("auto", "cpu"):
        return _bundled_tracker(thread_count(threads), os.getpid()).track(audio, sample_rate, **options)
    with Tracker(model, backend, threads) as tracker:
        return tracker.track(audio, sample_rate, **options)


@functools.lru_cache(maxsize=None)
def _bundled_tracker(threads: int, process: int) -> Tracker:
    """One for each process, since a forked child has none of its parent's threads."""
    return Tracker(threads=threads)
