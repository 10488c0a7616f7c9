"""Between one recording's own rate and frame grid, and the model's."""

from __future__ import annotations

from fractions import Fraction
from typing import Iterable, Iterator, Sequence

import numpy as np

from edgepitch.audio.conditioning import Conditioner
from edgepitch.inference.decoding import Estimates
from edgepitch.inference.grid import Regridder, exact_hop
from edgepitch.inference.hum import HumFilter
from edgepitch.inference.loudness import LoudnessMeter
from edgepitch.inference.refinement import Refiner
from edgepitch.inference.runner import Route
from edgepitch.model_files.signatures import Standalone
from edgepitch.outputs.track import PitchTrack
from edgepitch.tracking.options import Options

# Half of all live pushes give no frame. Arrays with no elements cannot be changed, so their tracks share these.
_NO_FRAMES = np.empty(0), np.empty(0), np.empty(0, np.float32), np.empty(0, bool)
_TIMES_AHEAD = 64


def empty_track() -> PitchTrack:
    """A track with no frames."""
    return PitchTrack(*_NO_FRAMES)


class TrackBuilder:
    """Conditions samples on their way to the model, and refines and regrids the estimates that come back.

    Attributes:
        latency: Seconds of audio needed past a frame's time before the frame is given.
        decoder: What the recording's pipeline is to use.
        adds_nothing: Whether the track is simply the model's own estimates, for audio at its own rate.
        model_frames: How many estimates the whole recording needs, once ``closing`` has ended.
    """

    def __init__(self, route: Route, sample_rate: int, options: Options, *, loudness: bool) -> None:
        signature, description = route.runner.signature, route.runner.signature.description
        self.decoder = options.decoder(description)
        hop = exact_hop(options.hop, options.hop_samples, sample_rate)
        self._sample_rate, self._framing, self._bounds = sample_rate, description.framing, self.decoder.bounds
        threshold = description.decoding.threshold if options.threshold is None else options.threshold
        self._conditioner = Conditioner(sample_rate, self._framing.sample_rate, description.look_ahead)
        self._refiner = Refiner(description, threshold) if options.refine else None
        self._meter = LoudnessMeter(self._framing.sample_rate) if loudness else None
        host_decodes = not (isinstance(signature, Standalone) and self.decoder.is_plain)
        drops_hum = host_decodes and description.decoding.drops_hum and not options.keep_hum
        self._hum = HumFilter(self._framing) if drops_hum else None
        self._listeners = [listener for listener in (self._hum, self._refiner, self._meter) if listener]
        self._grid = Regridder(self._framing, hop, threshold)
        self._frames, self._hop = 0, float(hop)
        self._next_times: np.ndarray = _NO_FRAMES[0]
        self._threshold = np.array(threshold, np.float32)  # numpy takes an array faster than it converts a number
        self.latency = self._conditioner.latency + self._grid.delay
        if isinstance(signature, Standalone):  # whole blocks round the look-ahead up
            self.latency += signature.timing.delay / self._framing.sample_rate - description.look_ahead
        self.model_frames, self.threshold = 0, threshold
        has_the_models_grid = (sample_rate, hop * sample_rate) == (self._framing.sample_rate, self._framing.hop)
        self.adds_nothing = has_the_models_grid and not (self._bounds or options.viterbi or options.refine or loudness)

    def push(self, samples: np.ndarray, wanted: int) -> np.ndarray | None:
        """The model's next samples, from the recording's; or ``None`` until there are ``wanted`` of them."""
        converted = self._conditioner.push(samples, wanted)
        return self._heard(converted) if self._listeners and converted is not None else converted

    def closing(self, blocks: Iterable[np.ndarray] = ()) -> Iterator[np.ndarray]:
        """The model's samples for a recording that ends with these blocks.

        The last block goes with its padding, so that a front end sees all the frames of a short clip at once.
        """
        converted = (block for block in map(self._conditioner.push, blocks) if block is not None)
        held = next(converted, np.empty(0, np.float32))
        for block in converted:
            yield self._heard(held)
            held = block
        framing = self._framing
        frames = -(-self._grid.end_at(Fraction(self._conditioner.length, self._sample_rate)) // framing.estimates)
        self.model_frames = frames * framing.estimates
        total = (frames - 1) * framing.stride + framing.window - framing.centre
        yield self._heard(np.concatenate((held, self._conditioner.finish(total))))

    def track(self, parts: Sequence[Estimates]) -> PitchTrack:
        """The next frames on the user's grid, from the few estimates that a push gives."""
        if not parts:
            return PitchTrack(*_NO_FRAMES)
        frames = parts[0] if len(parts) == 1 else Estimates(*map(np.concatenate, zip(*parts)))
        frequency, confidence = self._regridded(frames)
        return self._track(frequency.astype(np.float64), confidence.astype(np.float32, copy=False))

    def last_track(self, parts: Iterable[Estimates]) -> PitchTrack:
        """All the remaining frames, however many. A whole recording gets the loudness that its notes need."""
        # Byte arrays grow in place, where a list of parts would double the memory of a long track.
        frequencies, confidences = bytearray(), bytearray()
        for part in map(self._regridded, parts):
            frequencies += part.frequency.astype(np.float64, copy=False).tobytes()
            confidences += part.confidence.astype(np.float32, copy=False).tobytes()
        track = self._track(np.frombuffer(frequencies, np.float64), np.frombuffer(confidences, np.float32))
        if self._meter:
            track.loudness = self._meter.finish(track.time)
        return track

    def _regridded(self, frames: Estimates) -> Estimates:
        if self._hum:
            frames = self._hum(frames)
        if self._refiner:
            frames = self._refiner(frames._replace(frequency=frames.frequency.astype(float)))
            if self._bounds:
                frames = frames._replace(frequency=self._bounds.clip(frames.frequency))
        return self._grid.push(frames)

    def _track(self, frequency: np.ndarray, confidence: np.ndarray) -> PitchTrack:
        count, time = len(frequency), self._next_times
        if count > len(time):  # a live push takes its times from a stock, which is cheaper than computing two
            time = np.arange(self._frames, self._frames + max(count, _TIMES_AHEAD)) * self._hop
        time, self._next_times, self._frames = time[:count], time[count:], self._frames + count
        return PitchTrack(time, frequency, confidence, confidence >= self._threshold)

    def _heard(self, samples: np.ndarray) -> np.ndarray:
        for listener in self._listeners:
            listener.hear(samples)
        return samples
