"""From mono samples at their own rate to frames on the user's grid: for a file or a stream, and for a group."""

from __future__ import annotations

from typing import Iterable, Iterator, Sequence

import numpy as np

from edgepitch.inference.decoding import Estimates
from edgepitch.inference.group import PipelineGroup
from edgepitch.inference.pipeline import Pipeline
from edgepitch.inference.standalone import StandaloneGroup, StandalonePipeline
from edgepitch.inference.stopwatch import Stopwatch
from edgepitch.runtime.backend import Backend, Use
from edgepitch.runtime.standalone import Standalone
from edgepitch.tracking.adapter import Adapter
from edgepitch.tracking.options import Options
from edgepitch.tracking.result import PitchTrack


class OnlineTracker:
    """One recording, as a whole file or live. ``latency`` is in seconds."""

    def __init__(
        self, backend: Backend, sample_rate: int, options: Options, use: Use, stopwatch: Stopwatch | None = None
    ) -> None:
        decoder, standalone = options.decoder(backend.description), backend.standalone(use)
        self._adapter = Adapter(backend.description, sample_rate, options, decoder.bounds, loudness=use is Use.FILE)
        self._pipeline = (
            StandalonePipeline(standalone, decoder, stopwatch) if standalone else Pipeline(backend, decoder, stopwatch)
        )
        self._stopwatch = stopwatch
        self.latency = self._adapter.latency + _wait_for_a_block(standalone)

    def push(self, samples: np.ndarray) -> PitchTrack:
        """The frames that these samples make final."""
        return self._adapter.track(self._pipeline.push(self._adapter.push(samples)))

    def finish(self, blocks: Iterable[np.ndarray] = ()) -> PitchTrack:
        """All the remaining frames of a recording that ends with these blocks."""
        return self._adapter.last_track(self._remaining(blocks))

    def _remaining(self, blocks: Iterable[np.ndarray]) -> Iterator[Estimates]:
        samples = self._adapter.closing(blocks)
        yield from self._pipeline.feed(self._stopwatch.timed("load", samples) if self._stopwatch else samples)
        yield from self._pipeline.finish(self._adapter.model_frames)


class OnlineGroup:
    """A recording at each of ``sample_rates``, all sharing the network's calls. ``whole`` ones also get loudness."""

    def __init__(self, backend: Backend, sample_rates: Sequence[int], options: Options, *, whole: bool) -> None:
        description, standalone = backend.description, backend.standalone(Use.FOLDER if whole else Use.GROUP)
        bounds = options.decoder(description).bounds
        self._new_adapter = lambda row: Adapter(description, sample_rates[row], options, bounds, loudness=whole)
        self._adapters = [self._new_adapter(row) for row in range(len(sample_rates))]
        arguments = len(sample_rates), lambda: options.decoder(description)
        self._group = StandaloneGroup(standalone, *arguments) if standalone else PipelineGroup(backend, *arguments)
        self.latency = self._adapters[0].latency + _wait_for_a_block(standalone)

    def push(self, rows: Iterable[np.ndarray]) -> list[PitchTrack]:
        """Each recording's frames that its next samples make final."""
        parts = self._group.feed([adapter.push(samples) for adapter, samples in zip(self._adapters, rows)])
        return [adapter.track(found) for adapter, found in zip(self._adapters, parts)]

    def restart(self, row: int) -> PitchTrack:
        """End one recording and return its remaining frames. Another begins in its place."""
        adapter, self._adapters[row] = self._adapters[row], self._new_adapter(row)
        (samples,) = adapter.closing()
        return adapter.last_track(self._group.restart(row, samples, adapter.model_frames))

    def finish(self, rows: Sequence[np.ndarray] | None = None) -> list[PitchTrack]:
        """All the remaining frames of recordings that end now, or with these samples."""
        endings = [[]] * len(self._adapters) if rows is None else [[samples] for samples in rows]
        closing = [np.concatenate([*adapter.closing(blocks)]) for adapter, blocks in zip(self._adapters, endings)]
        parts = self._group.finish(closing, [adapter.model_frames for adapter in self._adapters])
        return [adapter.last_track(found) for adapter, found in zip(self._adapters, parts)]


def _wait_for_a_block(standalone: Standalone | None) -> float:
    """Seconds by which whole blocks round up the model's look-ahead."""
    if standalone is None:
        return 0.0
    return standalone.timing.delay / standalone.description.framing.sample_rate - standalone.description.look_ahead
