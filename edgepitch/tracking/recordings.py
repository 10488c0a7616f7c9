"""From mono samples at their own rate to tracks: for one whole recording, and for many that share calls."""

from __future__ import annotations

import contextlib
from typing import Iterable, Iterator, Mapping, Sequence

import numpy as np

from edgepitch.audio import Audio, open_audio
from edgepitch.backends.backend import Backend, Use
from edgepitch.errors import EdgepitchError
from edgepitch.inference.decoding import Decoder, Estimates
from edgepitch.inference.plain import PlainGroup, PlainPipeline
from edgepitch.inference.runner import Route
from edgepitch.inference.standalone import StandaloneGroup, StandalonePipeline
from edgepitch.inference.stopwatch import Stopwatch
from edgepitch.model_files.signatures import Standalone
from edgepitch.outputs.track import PitchTrack
from edgepitch.outputs.voicing import FILL_HZ, tidy
from edgepitch.tracking.options import Options
from edgepitch.tracking.track_builder import TrackBuilder


def pipeline_on(
    route: Route, decoder: Decoder, stopwatch: Stopwatch | None = None
) -> PlainPipeline | StandalonePipeline:
    """The kind that suits the route's graph."""
    kind = StandalonePipeline if isinstance(route.runner.signature, Standalone) else PlainPipeline
    return kind(route, decoder, stopwatch)


def track_recording(
    backend: Backend,
    audio: Audio,
    sample_rate: int | None,
    options: Options,
    stopwatch: Stopwatch | None = None,
    *,
    loudness: bool = True,
) -> PitchTrack:
    """One whole recording, read and tracked in blocks."""
    with contextlib.ExitStack() as stack:
        opening = map(stack.enter_context, [open_audio(audio, sample_rate, channel=options.channel)])
        (recording,) = stopwatch.timed("load", opening) if stopwatch else opening
        route = backend.route(Use.FILE)
        builder = TrackBuilder(route, recording.sample_rate, options, loudness=loudness)
        pipeline = pipeline_on(route, builder.decoder, stopwatch)
        samples = builder.closing(recording.blocks)
        parts = last_estimates(pipeline, builder, stopwatch.timed("load", samples) if stopwatch else samples)
        return _tidied(builder.last_track(parts), options)


def last_estimates(
    pipeline: PlainPipeline | StandalonePipeline, builder: TrackBuilder, closing: Iterable[np.ndarray]
) -> Iterator[Estimates]:
    """All that remain, given the builder's ``closing`` samples."""
    yield from pipeline.feed(closing)
    yield from pipeline.finish(builder.model_frames)


def track_together(
    backend: Backend, recordings: Sequence[tuple[np.ndarray, int]], options: Options, *, loudness: bool = True
) -> list[PitchTrack]:
    """As ``track_recording`` for up to ``FILES_TOGETHER`` pairs of mono samples and their rate, in shared calls."""
    group = RecordingGroup(backend.route(Use.FILES, len(recordings)), scores=options.needs_scores(backend.description))
    for row, (_, sample_rate) in enumerate(recordings):
        group.start(row, sample_rate, options, loudness=loudness)
    tracks = group.push({row: samples for row, (samples, _) in enumerate(recordings)}, ending=range(len(recordings)))
    return [_tidied(track, options) for track in tracks.values()]


def _tidied(track: PitchTrack, options: Options) -> PitchTrack:
    if not np.isfinite(track.frequency).all():
        raise EdgepitchError("The model's output is not finite, so its weights are damaged. Use another model.")
    fill_hz = min(max(FILL_HZ, options.fmin or 0), options.fmax or np.inf)
    tidy(
        track,
        min_voiced=options.min_voiced,
        min_unvoiced=options.min_unvoiced,
        fill_gaps=options.fill_gaps,
        fill_hz=fill_hz,
    )
    return track


class RecordingGroup:
    """Recordings in numbered rows, each with its own rate and options. Those with audio ready share a call."""

    def __init__(self, route: Route, *, scores: bool) -> None:
        """``scores`` is whether the recordings' options have ``needs_scores``."""
        self._route = route
        is_standalone = isinstance(route.runner.signature, Standalone)
        self._group = StandaloneGroup(route, scores=scores) if is_standalone else PlainGroup(route)
        self._builders: dict[int, TrackBuilder] = {}

    def start(self, row: int, sample_rate: int, options: Options, *, loudness: bool = False) -> float:
        """Begin a recording in a row, in place of any that was there. Returns its latency in seconds."""
        builder = self._builders[row] = TrackBuilder(self._route, sample_rate, options, loudness=loudness)
        self._group.start(row, builder.decoder)
        return builder.latency

    def push(self, samples: Mapping[int, np.ndarray], ending: Iterable[int] = ()) -> dict[int, PitchTrack]:
        """The frames that these rows' next samples make final. Those of them in ``ending`` give all that remain."""
        builders, missing, totals, converted = self._builders, self._group.missing, dict.fromkeys(ending, 0), {}
        for row, chunk in samples.items():
            if row in totals:
                converted[row] = np.concatenate([*builders[row].closing([chunk])])
                totals[row] = builders[row].model_frames
            elif (ready := builders[row].push(chunk, missing(row))) is not None:
                converted[row] = ready
        parts = self._group.feed(converted, totals)
        return {
            row: builders[row].last_track(parts[row]) if row in totals else builders[row].track(parts.get(row, ()))
            for row in samples
        }
