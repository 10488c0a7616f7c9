"""What combnet hears: its frames, its candidate pitches, and the choices of spectra and combs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Sequence

from edgepitch.description import Bins, Framing, FrontEndSpec
from edgepitch.frontends.spectra import LEVELS

ESTIMATES = 2
BRIEF_WINDOWS = 3

_RELEASE_DB = (0.8, 0.04)
_FRAMING = Framing(sample_rate=16000, hop=160, window=1280, centre=576, estimates=ESTIMATES)
_B0_TO_C7 = Bins(count=74, first_hz=30.868, cents=100)


class Comb(NamedTuple):
    """Teeth on the harmonics from ``first`` to ``last``, moved ``aside`` in bins and by a ``phase`` in turns."""

    first: int
    last: int
    aside: float = 0
    phase: float = 0


class Treble(NamedTuple):
    """A window at the full rate, and the bins kept of its spectrum."""

    start: int
    length: int
    bins: int
    first_bin: int


@dataclass(frozen=True)
class Inputs:
    """The front end and the fixed templates, which the setting ``hearing`` chooses."""

    sample_rate: int
    #: Each is (start, length, bins): a long one to resolve low and faint harmonics, two of 40 ms to follow speech,
    #: and three of 16 ms to time the edges.
    windows: Sequence[tuple[int, int, int]]
    #: How many semitones, from the lowest candidate up, have a band.
    bands: int
    long_combs: Sequence[Comb]
    short_combs: Sequence[Comb]
    #: The lowest and highest centres, in Hz, and the number of the broad bands that sum up a brief window.
    envelope: tuple[float, float, int]
    #: Whether a candidate's place in the range joins its combs, which is cheaper than joining the stem's result.
    place_in_combs: bool
    framing: Framing = _FRAMING
    candidates: Bins = _B0_TO_C7
    #: How many neighbouring candidates share one position of the network's maps.
    group: int = 1
    #: The number of bins and of candidates, from the lowest, for which the long combs have a learnt correction.
    bass: tuple[int, int] = (20, 16)
    treble: Treble | None = None

    @property
    def positions(self) -> int:
        return self.candidates.count // self.group

    @property
    def bins(self) -> list[int]:
        return [bins for *_, bins in self.windows]

    @property
    def comb_kinds(self) -> int:
        return self.group * (len(self.long_combs) + 2 * len(self.short_combs))

    @property
    def front_end(self) -> FrontEndSpec:
        shape = (sum(self.bins) + (self.treble.bins if self.treble else 0) + LEVELS,)
        options = {"windows": [*map(list, self.windows)], "release_db": [*_RELEASE_DB]}
        if self.sample_rate == self.framing.sample_rate:
            return FrontEndSpec("spectra", shape, options)
        halved = {"stride": self.framing.stride, **options}
        if self.treble is None:
            return FrontEndSpec("narrow_spectra", shape, halved)
        return FrontEndSpec("two_rate_spectra", shape, {**halved, "treble": [*self.treble]})


Hearing = Inputs  # its name in a network that the second release pickled

INPUTS = {
    "wide": Inputs(
        sample_rate=16000,
        windows=((0, 1280, 328), (256, 640, 163), (480, 640, 163), (448, 256, 96), (608, 256, 96), (928, 256, 96)),
        bands=86,
        long_combs=(Comb(1, 4), Comb(1, 4, phase=0.25), Comb(3, 14, -1 / 3), Comb(3, 14), Comb(3, 14, 1 / 3)),
        short_combs=(Comb(1, 4), Comb(1, 4, phase=0.25), Comb(3, 12), Comb(3, 12, phase=0.25)),
        envelope=(150, 5000, 12),
        place_in_combs=False,
    ),
    "narrow": Inputs(
        sample_rate=8000,
        windows=((0, 640, 270), (136, 320, 134), (248, 320, 134), (232, 128, 53), (312, 128, 53), (472, 128, 53)),
        bands=82,
        long_combs=(Comb(3, 14),),
        short_combs=(Comb(1, 4, phase=0.25), Comb(3, 12), Comb(3, 12, phase=0.25)),
        envelope=(150, 3000, 10),
        place_in_combs=True,
    ),
    "full": Inputs(
        sample_rate=8000,
        windows=((0, 704, 293), (232, 320, 134), (312, 320, 134), (328, 128, 53), (408, 128, 53), (576, 128, 53)),
        bands=84,
        long_combs=(Comb(3, 14),),
        short_combs=(Comb(1, 4, phase=0.25), Comb(3, 12), Comb(3, 12, phase=0.25)),
        envelope=(150, 3000, 10),
        place_in_combs=True,
        # It looks ahead by two whole frames, so a graph that takes whole frames of audio adds no delay.
        framing=Framing(sample_rate=16000, hop=160, window=1408, centre=768, estimates=ESTIMATES),
        candidates=Bins(count=90, first_hz=25.957, cents=100),  # the piano's keys, and one more at each end
        group=3,
        bass=(36, 18),
        treble=Treble(start=656, length=384, bins=118, first_bin=72),
    ),
}
