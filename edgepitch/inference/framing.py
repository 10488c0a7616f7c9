"""Cutting a recording into frames, and frames into calls, as it arrives."""

from __future__ import annotations

from typing import Iterator

import numpy as np

from edgepitch.description import Context, Framing, ModelDescription


def frames_of(samples: np.ndarray, framing: Framing) -> np.ndarray:
    """A view of every whole window in contiguous samples, the first of which starts at sample 0."""
    count = max(0, (len(samples) - framing.window) // framing.stride + 1)
    strides = (framing.stride * samples.itemsize, samples.itemsize)
    return np.ndarray((count, framing.window), samples.dtype, samples, strides=strides)


class Framer:
    """Frames of a recording that has silence before and after it."""

    def __init__(self, framing: Framing) -> None:
        self._framing = framing
        self._pending = np.zeros(framing.centre, np.float32)
        self._samples = 0
        self._frames = 0

    def push(self, samples: np.ndarray) -> np.ndarray:
        self._samples += len(samples)
        pending = np.concatenate((self._pending, samples), dtype=np.float32)
        frames = frames_of(pending, self._framing)
        self._pending = pending[len(frames) * self._framing.stride :]
        self._frames += len(frames)
        return frames

    @property
    def missing(self) -> int:
        """How many more samples the next frame needs."""
        return self._framing.window - len(self._pending)

    @property
    def estimates_due(self) -> int:
        """How many estimates fall on the audio so far."""
        return 1 + self._samples // self._framing.hop if self._samples else 0

    def finish(self, estimates: int) -> np.ndarray:
        """The frames still needed to give this many estimates in all."""
        missing = max(0, -(-estimates // self._framing.estimates) - self._frames)
        return self.push(np.zeros(self._framing.window + missing * self._framing.stride, np.float32))[:missing]


class Batcher:
    """Groups features into calls that include the context a network needs."""

    def __init__(self, context: Context, batch: int) -> None:
        self._context = context
        self._batch = batch
        self._held: np.ndarray | None = None
        self._done = 0  # leading held frames that remain only as context

    def push(self, features: np.ndarray) -> Iterator[tuple[np.ndarray, slice]]:
        """Yield each call, with the rows of its scores that are new and final."""
        self._held = features if self._held is None else np.concatenate((self._held, features))
        return self._calls(withheld=self._context.future)

    def finish(self) -> Iterator[tuple[np.ndarray, slice]]:
        return self._calls(withheld=0)

    def _calls(self, withheld: int) -> Iterator[tuple[np.ndarray, slice]]:
        context = self._context
        while self._held is not None and len(self._held) - withheld > self._done:
            new = slice(self._done, min(self._done + self._batch, len(self._held) - withheld))
            call = self._held[: new.stop + context.future]
            if shortfall := context.padded(len(call)) - len(call):
                call = np.concatenate((call, np.zeros((shortfall, *call.shape[1:]), call.dtype)))
            spent = max(0, new.stop - context.past) // context.multiple * context.multiple
            self._held = self._held[spent:] if spent < len(self._held) else None
            self._done = new.stop - spent
            yield call, new


class CausalBatcher:
    """The same for a network with state, which must meet each frame once."""

    def __init__(self, context: Context, batch: int) -> None:
        self._context, self._longest = context, 1 if context.single else context.padded(batch)
        self._held: np.ndarray | None = None
        self._early = context.lag  # rows of scores that come before the first frame's

    def push(self, features: np.ndarray) -> Iterator[tuple[np.ndarray, slice]]:
        held = np.concatenate((self._held, features)) if self._held is not None and len(self._held) else features
        whole = len(held) - len(held) % self._context.multiple
        self._held = held[whole:]
        for start in range(0, whole, self._longest):
            call = held[start : min(start + self._longest, whole)]
            early, self._early = self._early, max(0, self._early - len(call))
            yield call, slice(early, len(call))

    def finish(self) -> Iterator[tuple[np.ndarray, slice]]:
        """Features of zeros, which for a waveform are silence, bring out the last scores."""
        if self._held is not None and (due := len(self._held) + self._context.lag):
            spare = self._context.padded(due) - due
            *calls, (last, rows) = self.push(np.zeros((self._context.lag + spare, *self._held.shape[1:]), np.float32))
            yield from (*calls, (last, slice(rows.start, rows.stop - spare)))


def batcher_for(description: ModelDescription, batch: int) -> Batcher | CausalBatcher:
    """The kind that suits a model, for calls of about ``batch`` new frames."""
    return (CausalBatcher if description.state else Batcher)(description.context, batch)
