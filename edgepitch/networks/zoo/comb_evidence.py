"""combnet's view of a frame: fixed spectral templates, and the layer that gathers them for each candidate pitch."""

from __future__ import annotations

from typing import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from edgepitch.frontends.spectra import FIRST_BIN, LEVELS
from edgepitch.networks.zoo.comb_hearing import BINS, BRIEF_WINDOWS, Hearing

# Bands lie on the candidates' grid. A candidate reads those from half to six times its pitch.
_BANDS_BELOW, _BANDS_ABOVE = 12, 31
_LONG_BAND_SHIFTS, _SHORT_BAND_SHIFTS = (0, 0.5), (0,)
_BAND_KINDS = len(_LONG_BAND_SHIFTS) + len(_SHORT_BAND_SHIFTS)
_COMB_CEILING_HZ = 3200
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
    harmonic = bin_hz[:, None] / BINS.hz(np.arange(BINS.count) + aside)
    rise = np.clip(2 * (harmonic - first + 0.75), 0, 1)
    fall = np.clip((last + 0.75 - harmonic) / (0.5 * (last - first + 1)), 0, 1)
    envelope = rise * fall / np.sqrt(harmonic) * (bin_hz[:, None] < _COMB_CEILING_HZ)
    teeth = envelope * np.cos(2 * np.pi * (harmonic - phase))
    total = np.maximum(envelope.sum(axis=0), 1)
    teeth -= envelope * teeth.sum(axis=0) / total  # a flat spectrum scores zero
    return 2 * teeth / total**0.4


def _overview(envelope: np.ndarray) -> np.ndarray:
    """The envelope of each brief window, and the levels as they are, in one product."""
    return torch.block_diag(*[torch.from_numpy(envelope)] * BRIEF_WINDOWS, torch.eye(LEVELS)).numpy()


class _Templates(nn.Module):
    """A fixed matrix. Its values are exact in half precision, so that model files can store it so."""

    matrix: Tensor

    def __init__(self, columns: Sequence[np.ndarray]) -> None:
        super().__init__()
        self.register_buffer("matrix", torch.from_numpy(np.hstack(columns)).half().float(), persistent=False)

    def forward(self, spectrum: Tensor) -> Tensor:
        return spectrum @ self.weights()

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
    """Features to band and comb maps ``[clips, frames, kinds, positions]``, and an overview of each frame."""

    def __init__(self, hearing: Hearing) -> None:
        super().__init__()
        self._hearing = hearing
        long, short, _, brief, *_ = (
            (FIRST_BIN + np.arange(bins)) * hearing.sample_rate / length for _, length, bins in hearing.windows
        )
        grid = np.arange(hearing.bands)
        self.long_bands = _Templates([_bands(long, BINS.hz(grid + shift), 50) for shift in _LONG_BAND_SHIFTS])
        self.short_bands = _Templates([_bands(short, BINS.hz(grid + shift), 100) for shift in _SHORT_BAND_SHIFTS])
        self.long_combs = _TunedCombs([_comb(long, *comb) for comb in hearing.long_combs])
        self.short_combs = _Templates([_comb(short, *comb) for comb in hearing.short_combs])
        self.envelope = _Templates([_overview(_bands(brief, np.geomspace(*hearing.envelope), 500))])

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        clips, hearing = int(features.shape[0]), self._hearing
        sizes = [*hearing.bins[:-BRIEF_WINDOWS], len(self.envelope.matrix)]
        long, short, next_short, rest = features.split(sizes, dim=-1)
        bands = torch.cat((self.long_bands(long), self.short_bands(next_short)), dim=-1)
        combs = torch.cat((self.long_combs(long), self.short_combs(short), self.short_combs(next_short)), dim=-1)
        bands = bands.reshape(clips, -1, _BAND_KINDS, hearing.bands)
        return (
            functional.pad(bands, (_BANDS_BELOW, BINS.count + _BANDS_ABOVE - hearing.bands)),
            combs.reshape(clips, -1, hearing.comb_kinds, BINS.count),
            self.envelope(rest),
        )


class Stem(nn.Module):
    """Mixes each candidate's combs with the bands around its harmonics, and with its place in the range."""

    def __init__(self, hearing: Hearing, channels: int) -> None:
        super().__init__()
        self.bands = nn.Conv2d(_BAND_KINDS, channels, (1, _BANDS_BELOW + 1 + _BANDS_ABOVE))
        self.combs = nn.Conv2d(hearing.comb_kinds, channels, 1, bias=False)
        self._place_in_combs = hearing.place_in_combs
        self.place = nn.Parameter(torch.zeros(hearing.comb_kinds if self._place_in_combs else channels, 1, BINS.count))

    def forward(self, bands: Tensor, combs: Tensor) -> Tensor:
        place = self.place.to(combs.dtype) if self.training else self.place
        if self._place_in_combs:
            combs = combs + place.squeeze(1)
        bands, combs = bands.transpose(1, 2), combs.transpose(1, 2)
        if self.training:
            bands, combs = (part.contiguous(memory_format=torch.channels_last) for part in (bands, combs))
        x = self.bands(bands) + self.combs(combs)
        return (x if self._place_in_combs else x + place).relu_()
