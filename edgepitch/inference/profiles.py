"""The sizes of call that a graph is prepared for."""

from __future__ import annotations

from typing import NamedTuple

from edgepitch.model_files.signatures import Shape, Signature, Standalone

DEFAULT_BATCH = 128
MAX_BATCH = 1 << 16


class Profile(NamedTuple):
    """The least and the greatest of a signature's free sizes. An engine is tuned for the greatest."""

    least: Shape
    greatest: Shape

    @classmethod
    def live(cls, signature: Signature, streams: int = 1) -> Profile:
        """One frame with its context, or one block of exactly this many streams."""
        if isinstance(signature, Standalone):
            return cls((streams, signature.timing.block), (streams, signature.timing.block))
        return cls.batches(signature, 1)

    @classmethod
    def batches(cls, signature: Signature, batch: int, streams: int = 1) -> Profile:
        """Up to about ``batch`` new frames, among up to this many streams."""
        context = signature.description.context
        if isinstance(signature, Standalone):
            block = signature.timing.block
            return cls((1, block), (streams, max(1, batch // (streams * context.multiple)) * block))
        return cls((context.padded(1),), (context.longest_call(batch),))

    @classmethod
    def from_limits(cls, limits: Shape) -> Profile:
        """The reverse of ``limits``."""
        return cls(tuple(limits[::2]), tuple(limits[1::2]))

    @property
    def limits(self) -> Shape:
        """Each free size's least and greatest value in turn."""
        return tuple(int(limit) for pair in zip(*self) for limit in pair)

    @property
    def is_fixed(self) -> bool:
        return self.least == self.greatest

    def holds(self, sizes: Shape) -> bool:
        """Whether a call of these free sizes lies within it."""
        return all(low <= size <= high for low, size, high in zip(self.least, sizes, self.greatest))

    def fixed_sizes(self, signature: Signature) -> dict[str, int]:
        """Those of the free sizes that have only one value here, by name."""
        return {name: low for name, low, high in zip(signature.free_sizes, *self) if low == high}

    def input_ranges(self, signature: Signature) -> dict[str, tuple[Shape, Shape]]:
        """Each input's least and greatest shape."""
        least, greatest = (signature.input_shapes(*sizes) for sizes in self)
        return {name: (least[name], greatest[name]) for name in least}

    def __str__(self) -> str:
        *streams, length = (f"{low}" if low == high else f"{low} to {high}" for low, high in zip(*self))
        plural = "s" * (self.greatest[0] > 1)
        return f"{streams[0]} stream{plural} of {length} samples" if streams else f"{length} frame{plural}"
