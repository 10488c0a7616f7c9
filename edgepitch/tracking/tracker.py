"""A loaded model, and the one-line way to use it."""

from __future__ import annotations

import functools
import os
import warnings
from typing import Any

from edgepitch.audio import Audio
from edgepitch.audio.limits import checked_sample_rate
from edgepitch.backends.backend import Backend, checked_count
from edgepitch.backends.cores import thread_count
from edgepitch.backends.selection import open_backend
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.files import PathLike
from edgepitch.inference.grid import DEFAULT_HOP
from edgepitch.model_files.names import is_bundled
from edgepitch.outputs.track import PitchTrack
from edgepitch.tracking.batch import PitchBatch, track_batch
from edgepitch.tracking.group import StreamGroup
from edgepitch.tracking.options import Options
from edgepitch.tracking.recordings import track_recording
from edgepitch.tracking.stream import PitchStream


class Tracker:
    """A model on a back end. Threads may share one, and a pickled one loads its model again where it arrives.

    Args:
        model: An export's stem, folder or file, or a checkpoint. ``None`` and "combnet" are the bundled model.
        backend: "auto", "native" (the C kernel), "cpu" (ONNX Runtime), "pytorch", "tensorrt", "ort-cuda" or
            "ort-tensorrt".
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
        if not is_bundled(model) and os.path.exists(opened.path):
            model = os.path.abspath(opened.path)
        self._arguments: dict[str, Any] = {"model": model, "backend": backend, "threads": threads, "batch": batch}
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
        keep_hum: bool = False,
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
            keep_hum: Give a pitch to faint mains hum, which the bundled model otherwise leaves unvoiced.
        """
        options = Options.among(locals())
        return track_recording(backend_of(self), audio, sample_rate, options)

    def batch(self, audio: Any, sample_rate: int | None = None, *, lengths: Any = None, **options: Any) -> PitchBatch:
        """Track many clips. Each row of the result equals its clip tracked alone.

        Args:
            audio: An array or a tensor ``[clips, samples]``, or a list of clips as ``track`` takes them.
            sample_rate: Of all the clips, in hertz.
            lengths: The samples that count in each clip. Whatever pads them is never read.
            options: As for ``track``.
        """
        threads = thread_count(self._arguments["threads"])
        return track_batch(backend_of(self), audio, sample_rate, lengths, Options.named(options), threads)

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
        keep_hum: bool = False,
    ) -> PitchStream:
        """Start tracking a recording that arrives in chunks. The options are those of ``track``."""
        return PitchStream(backend_of(self), checked_sample_rate(sample_rate), Options.among(locals()))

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
        keep_hum: bool = False,
    ) -> StreamGroup:
        """Start ``count`` mono streams, which share each call of the network. The options are those of ``track``."""
        count, rate = checked_count(count), checked_sample_rate(sample_rate)
        return StreamGroup(backend_of(self), count, rate, Options.among(locals()))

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
        return functools.partial(type(self), **self._arguments), ()

    def __repr__(self) -> str:
        return f"<Tracker: {describe(self)}>"


def backend_of(tracker: Tracker) -> Backend:
    """What runs an open tracker's model, for the rest of the package."""
    if tracker._opened is None:
        raise EdgepitchError("This Tracker is closed. Make another.")
    return tracker._opened


def arguments_of(tracker: Tracker) -> dict[str, Any]:
    """What opens the same model again, from any folder."""
    return dict(tracker._arguments)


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
    if model is None and backend in ("auto", "native", "cpu"):
        return _bundled_tracker(backend, thread_count(threads), os.getpid()).track(audio, sample_rate, **options)
    with Tracker(model, backend, threads) as tracker:
        return tracker.track(audio, sample_rate, **options)


@functools.lru_cache(maxsize=None)
def _bundled_tracker(backend: str, threads: int, process: int) -> Tracker:
    """One for each process, since a forked child has none of its parent's threads."""
    return Tracker(None, backend, threads)
