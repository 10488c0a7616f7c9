"""The sizes of call that an engine is tuned for."""

from __future__ import annotations

from typing import NamedTuple

from edgepitch.description import Context, ModelDescription
from edgepitch.runtime.standalone import AUDIO, SAMPLES, STATE, STREAMS, Timing


class Profile(NamedTuple):
    """Calls of ``shortest`` to ``longest`` frames, tuned for the longest."""

    shortest: int
    longest: int


def profiles_for(context: Context, batch: int) -> list[Profile]:
    """One live frame, then a whole batch unless that is no longer. A call takes the first profile that holds it."""
    return [Profile(context.padded(1), longest) for longest in sorted({*map(context.longest_call, (1, batch))})]


class CallSizes(NamedTuple):
    """The calls that one engine of a standalone file takes, tuned for the largest. Lengths are in samples."""

    fewest_streams: int
    most_streams: int
    shortest: int
    longest: int

    @classmethod
    def live(cls, description: ModelDescription, streams: int) -> CallSizes:
        """One block of exactly this many streams."""
        block = Timing.of(description).block
        return cls(streams, streams, block, block)

    @classmethod
    def files(cls, description: ModelDescription, batch: int, together: int = 1) -> CallSizes:
        """Up to ``together`` recordings, with about ``batch`` frames among them."""
        block = Timing.of(description).block
        return cls(1, together, block, max(1, batch // (together * description.context.multiple)) * block)

    @property
    def fixed(self) -> dict[str, int]:
        """Those of the graph's free sizes that have only one value here, by name."""
        ranges = {STREAMS: self[:2], SAMPLES: self[2:]}
        return {name: low for name, (low, high) in ranges.items() if low == high}

    @property
    def is_static(self) -> bool:
        return self.fixed.keys() == {STREAMS, SAMPLES}

    def input_shapes(self, state_size: int) -> dict[str, tuple[tuple[int, ...], tuple[int, ...]]]:
        """Each input's least and greatest shape."""
        fewest, most, shortest, longest = self
        return {AUDIO: ((fewest, shortest), (most, longest)), STATE: ((fewest, state_size), (most, state_size))}

    def __str__(self) -> str:
        streams, samples = (f"{low}" if low == high else f"{low} to {high}" for low, high in (self[:2], self[2:]))
        return f"{streams} stream{'s' * (self.most_streams > 1)} of {samples} samples"
