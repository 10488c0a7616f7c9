"""combnet's view of a frame: fixed spectral templates, and the layer that gathers them for each candidate pitch."""

from __future__ import annotations

from typing import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from edgepitch.description import Bins, Framing
from edgepitch.frontends.spectra import FIRST_BIN, LEVELS

FRAMING = Framing(sample_rate=16000, hop=160, window=1280, centre=576, estimates=2)
BINS = Bins(count=74, first_hz=30.868, cents=100)
# (start, length, bins): 80 ms to resolve low and faint harmonics, 40 ms to follow speech, 16 ms to time the edges.
WINDOWS = ((0, 1280, 328), (256, 640, 163), (480, 640, 163), (448, 256, 96), (608, 256, 96), (928, 256, 96))
WIDTH = sum(bins for *_, bins in WINDOWS) + LEVELS

# Bands lie on the candidates' grid and go on to 4 kHz. A candidate reads those from half to six times its pitch.
_BANDS, _BANDS_BELOW, _BANDS_ABOVE = 86, 12, 31
_LONG_BAND_SHIFTS, _SHORT_BAND_SHIFTS = (0, 0.5), (0,)
# Combs, as (first harmonic, last harmonic, bins aside, phase in turns).
_LONG_COMBS = ((1, 4, 0, 0), (1, 4, 0, 0.25), (3, 14, -1 / 3, 0), (3, 14, 0, 0), (3, 14, 1 / 3, 0))
_SHORT_COMBS = ((1, 4, 0, 0), (1, 4, 0, 0.25), (3, 12, 0, 0), (3, 12, 0, 0.25))
_COMB_CEILING_HZ = 3200
_ENVELOPE_BANDS = 12
_BASS_BINS, _BASS_CANDIDATES = 20, 16


def _bands(bin_hz: np.ndarray, centres_hz: np.ndarray, half_width_cents: float) -> np.ndarray:
    """Triangular averages ``[bins, bands]``, never narrower than the bins' spacing."""
    half_width = np.maximum(centres_hz * (2 ** (half_width_cents / 1200) - 1), bin_hz[1] - bin_hz[0])
    weights = np.maximum(0, 1 - np.abs(bin_hz[:, None] - centres_hz) / half_width)
    return 2 * weights / np.maximum(weights.sum(axis=0), 1) ** 0.75


def _comb(bin_hz: np.ndarray, first: float, last: float, aside: float, phase: float) -> np.ndarray:
    """Combs ``[bins, candidates]`` with teeth on a range of harmonics.

    The gaps between teeth count against a candidate, which is the evidence against octave errors. A quarter turn of
    phase gives the direction and size of the mistuning instead.
    """
    harmonic = bin_hz[bin_hz < _COMB_CEILING_HZ, None] / BINS.hz(np.arange(BINS.count) + aside)
    rise = np.clip(2 * (harmonic - first + 0.75), 0, 1)
    fall = np.clip((last + 0.75 - harmonic) / (0.5 * (last - first + 1)), 0, 1)
    envelope = rise * fall / np.sqrt(harmonic)
    teeth = envelope * np.cos(2 * np.pi * (harmonic - phase))
    total = np.maximum(envelope.sum(axis=0), 1)
    teeth -= envelope * teeth.sum(axis=0) / total  # a flat spectrum scores zero
    return 2 * teeth / total**0.4


class _Templates(nn.Module):
    """A fixed matrix. Its values are exact in half precision, so that model files can store it so."""

    matrix: Tensor

    def __init__(self, columns: Sequence[np.ndarray]) -> None:
        super().__init__()
        self.register_buffer("matrix", torch.from_numpy(np.hstack(columns)).half().float(), persistent=False)

    def forward(self, spectrum: Tensor) -> Tensor:
        bins = len(self.matrix)
        return (spectrum if bins == int(spectrum.shape[-1]) else spectrum[..., :bins]) @ self.weights()

    def weights(self) -> Tensor:
        return self.matrix


class _TunedCombs(_Templates):
    """Combs with a learnt correction for the lowest candidates, whose harmonics the window barely resolves."""

    def __init__(self, columns: Sequence[np.ndarray]) -> None:
        super().__init__(columns)
        self.bass = nn.Parameter(torch.zeros(_BASS_BINS, len(columns), _BASS_CANDIDATES))

    def weights(self) -> Tensor:
        padding = (0, BINS.count - _BASS_CANDIDATES, 0, 0, 0, len(self.matrix) - _BASS_BINS)
        tuned = self.matrix + functional.pad(self.bass, padding).flatten(1)
        return tuned if self.training else tuned.half().float()


class Evidence(nn.Module):
    """Features to band and comb maps ``[clips, kinds, frames, positions]``, and an overview of each frame."""

    BAND_KINDS = len(_LONG_BAND_SHIFTS) + len(_SHORT_BAND_SHIFTS)
    COMB_KINDS = len(_LONG_COMBS) + 2 * len(_SHORT_COMBS)
    OVERVIEW = 3 * _ENVELOPE_BANDS + LEVELS

    def __init__(self) -> None:
        super().__init__()
        long, short, _, brief, *_ = (
            (FIRST_BIN + np.arange(bins)) * FRAMING.sample_rate / length for _, length, bins in WINDOWS
        )
        grid = np.arange(_BANDS)
        self.long_bands = _Templates([_bands(long, BINS.hz(grid + shift), 50) for shift in _LONG_BAND_SHIFTS])
        self.short_bands = _Templates([_bands(short, BINS.hz(grid + shift), 100) for shift in _SHORT_BAND_SHIFTS])
        self.long_combs = _TunedCombs([_comb(long, *comb) for comb in _LONG_COMBS])
        self.short_combs = _Templates([_comb(short, *comb) for comb in _SHORT_COMBS])
        self.envelope = _Templates([_bands(brief, np.geomspace(150, 5000, _ENVELOPE_BANDS), 500)])

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        long, short, next_short, *briefs, levels = features.split([*(bins for *_, bins in WINDOWS), LEVELS], dim=-1)
        clips = int(features.shape[0])
        bands = torch.cat((self.long_bands(long), self.short_bands(next_short)), dim=-1)
        combs = torch.cat((self.long_combs(long), self.short_combs(short), self.short_combs(next_short)), dim=-1)
        bands = bands.reshape(clips, -1, self.BAND_KINDS, _BANDS).transpose(1, 2)
        return (
            functional.pad(bands, (_BANDS_BELOW, BINS.count + _BANDS_ABOVE - _BANDS)),
            combs.reshape(clips, -1, self.COMB_KINDS, BINS.count).transpose(1, 2),
            torch.cat((*map(self.envelope, briefs), levels), dim=-1),
        )


class Stem(nn.Module):
    """Mixes each candidate's combs with the bands around its harmonics, and with its place in the range."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.bands = nn.Conv2d(Evidence.BAND_KINDS, channels, (1, _BANDS_BELOW + 1 + _BANDS_ABOVE))
        self.combs = nn.Conv2d(Evidence.COMB_KINDS, channels, 1, bias=False)
        self.place = nn.Parameter(torch.zeros(channels, 1, BINS.count))

    def forward(self, bands: Tensor, combs: Tensor) -> Tensor:
        if self.training:
            bands, combs = (part.contiguous(memory_format=torch.channels_last) for part in (bands, combs))
        x = self.bands(bands) + self.combs(combs)
        return (x + (self.place.to(x.dtype) if self.training else self.place)).relu_()
