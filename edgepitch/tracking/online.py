"""One recording's way from mono samples at its own rate to frames on the user's grid, for files and streams alike."""

from __future__ import annotations

from fractions import Fraction
from typing import Iterable, Iterator

import numpy as np

from edgepitch.audio.conditioning import Conditioner
from edgepitch.inference.decoding import Estimates
from edgepitch.inference.grid import Regridder, exact_hop
from edgepitch.inference.loudness import LoudnessMeter
from edgepitch.inference.pipeline import Pipeline
from edgepitch.inference.refinement import Refiner
from edgepitch.inference.stopwatch import Stopwatch
from edgepitch.runtime.backend import Backend
from edgepitch.tracking.options import Options
from edgepitch.tracking.result import PitchTrack


class OnlineTracker:
    """Conditions, runs, decodes, refines and regrids one recording. ``latency`` is in seconds."""

    def __init__(
        self, backend: Backend, sample_rate: int, options: Options, stopwatch: Stopwatch | None = None
    ) -> None:
        description = backend.description
        hop = exact_hop(options.hop, options.hop_samples, sample_rate)
        self._hop = float(hop)
        self._sample_rate = sample_rate
        self._framing = description.framing
        self._threshold = description.decoding.threshold if options.threshold is None else options.threshold
        self._conditioner = Conditioner(sample_rate, self._framing.sample_rate, description.look_ahead)
        decoder = options.decoder(description)
        self._pipeline = Pipeline(backend, decoder, stopwatch)
        self._bounds = decoder.bounds
        self._refiner = Refiner(description, self._threshold) if options.refine else None
        #: The stages that read the samples beside the network.
        self._listeners: list[Refiner | LoudnessMeter] = [self._refiner] if self._refiner else []
        self._grid = Regridder(self._framing, hop, self._threshold)
        self._stopwatch = stopwatch
        self._frames = 0
        self._model_frames = 0
        self.latency = self._conditioner.latency + self._grid.delay

    def push(self, samples: np.ndarray) -> PitchTrack:
        """The frames that these samples make final."""
        return self._track(self._pipeline.feed((self._heard(self._conditioner.push(samples)),)))

    def finish(self, blocks: Iterable[np.ndarray] = ()) -> PitchTrack:
        """All the remaining frames of a recording that ends with these blocks."""
        return self._track(self._remaining(blocks))

    def whole(self, blocks: Iterable[np.ndarray]) -> PitchTrack:
        """The track of a whole recording, with the loudness that its notes need."""
        meter = LoudnessMeter(self._framing.sample_rate)
        self._listeners.append(meter)
        track = self.finish(blocks)
        track.loudness = meter.finish(track.time)
        return track

    def _heard(self, samples: np.ndarray) -> np.ndarray:
        for listener in self._listeners:
            listener.hear(samples)
        return samples

    def _refined(self, refiner: Refiner, parts: Iterator[Estimates]) -> Iterator[Estimates]:
        for part in map(refiner, parts):
            yield part._replace(frequency=self._bounds.clip(part.frequency)) if self._bounds else part

    def _remaining(self, blocks: Iterable[np.ndarray]) -> Iterator[Estimates]:
        samples: Iterator[np.ndarray] = map(self._heard, self._conditioned(blocks))
        yield from self._pipeline.feed(self._stopwatch.timed("load", samples) if self._stopwatch else samples)
        yield from self._pipeline.finish(self._model_frames)

    def _conditioned(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The last block goes with its padding, so that a front end sees all the frames of a short clip at once."""
        converted = map(self._conditioner.push, blocks)
        held = next(converted, np.empty(0, np.float32))
        for block in converted:
            yield held
            held = block
        framing = self._framing
        self._model_frames = self._grid.end_at(Fraction(self._conditioner.length, self._sample_rate))
        total = (self._model_frames - 1) // framing.estimates * framing.stride + framing.window - framing.centre
        yield np.concatenate((held, self._conditioner.finish(total)))

    def _track(self, parts: Iterator[Estimates]) -> PitchTrack:
        if self._refiner:
            parts = self._refined(self._refiner, parts)
        # Byte arrays grow in place, where a list of parts would double the memory of a long track.
        frequencies, confidences = bytearray(), bytearray()
        for part in map(self._grid.push, parts):
            frequencies += part.frequency.astype(np.float64, copy=False).tobytes()
            confidences += part.confidence.astype(np.float32, copy=False).tobytes()
        frequency, confidence = np.frombuffer(frequencies, np.float64), np.frombuffer(confidences, np.float32)
        time = np.arange(self._frames, self._frames + len(frequency), dtype=np.float64)
        time *= self._hop
        self._frames += len(time)
        return PitchTrack(time, frequency, confidence, confidence >= self._threshold)
