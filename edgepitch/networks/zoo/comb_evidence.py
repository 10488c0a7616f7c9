"""combnet's view of a frame: fixed spectral templates, and the layer that gathers them for each candidate pitch.

Where candidates are grouped, each member of a group counts as a further kind of template at the group's position.
"""

from __future__ import annotations

from typing import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from edgepitch.frontends.spectra import FIRST_BIN, LEVELS
from edgepitch.networks.zoo.comb_inputs import BRIEF_WINDOWS, Comb, Inputs

# Bands lie on the candidates' grid. A candidate reads those from half to six times its pitch.
_BANDS_BELOW, _BANDS_ABOVE = 12, 31
_LONG_BAND_SHIFTS, _SHORT_BAND_SHIFTS = (0, 0.5), (0,)
_BAND_KINDS = len(_LONG_BAND_SHIFTS) + len(_SHORT_BAND_SHIFTS)
_COMB_CEILING_HZ = 3200
_TREBLE_BANDS, _TREBLE_ENVELOPE_HZ = 18, (4000, 6000)


def _bands(bin_hz: np.ndarray, centres_hz: np.ndarray, half_width_cents: float) -> np.ndarray:
    """Triangular averages ``[bins, bands]``, never narrower than the bins' spacing."""
    half_width = np.maximum(centres_hz * (2 ** (half_width_cents / 1200) - 1), bin_hz[1] - bin_hz[0])
    weights = np.maximum(0, 1 - np.abs(bin_hz[:, None] - centres_hz) / half_width)
    return 2 * weights / np.maximum(weights.sum(axis=0), 1) ** 0.75


def _comb(bin_hz: np.ndarray, pitch_hz: np.ndarray, first: float, last: float, phase: float) -> np.ndarray:
    """Combs ``[bins, pitches]`` with teeth on a range of harmonics.

    The gaps between teeth count against a candidate, which is the evidence against octave errors. A quarter turn of
    phase gives the direction and size of the mistuning instead.
    """
    harmonic = bin_hz[:, None] / pitch_hz
    rise = np.clip(2 * (harmonic - first + 0.75), 0, 1)
    fall = np.clip((last + 0.75 - harmonic) / (0.5 * (last - first + 1)), 0, 1)
    envelope = rise * fall / np.sqrt(harmonic) * (bin_hz[:, None] < _COMB_CEILING_HZ)
    teeth = envelope * np.cos(2 * np.pi * (harmonic - phase))
    total = np.maximum(envelope.sum(axis=0), 1)
    teeth -= envelope * teeth.sum(axis=0) / total  # a flat spectrum scores zero
    return 2 * teeth / total**0.4


def _grids(hearing: Inputs, semitones: range, shift: float) -> list[np.ndarray]:
    """These semitones above the lowest candidate, in hertz, for each member of a group."""
    grid = np.array(semitones) + shift
    return [hearing.candidates.hz(grid[member :: hearing.group]) for member in range(hearing.group)]


def _band_kinds(
    hearing: Inputs, bin_hz: np.ndarray, semitones: range, shifts: Sequence[float], half_width_cents: float
) -> list[np.ndarray]:
    return [_bands(bin_hz, hz, half_width_cents) for shift in shifts for hz in _grids(hearing, semitones, shift)]


def _comb_kinds(hearing: Inputs, bin_hz: np.ndarray, combs: Sequence[Comb]) -> list[np.ndarray]:
    return [
        _comb(bin_hz, hz, comb.first, comb.last, comb.phase)
        for comb in combs
        for hz in _grids(hearing, range(hearing.candidates.count), comb.aside)
    ]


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

    def __init__(self, columns: Sequence[np.ndarray], bins: int, positions: int) -> None:
        super().__init__(columns)
        self.bass = nn.Parameter(torch.zeros(bins, len(columns), positions))
        self._padding = (0, columns[0].shape[1] - positions, 0, 0, 0, len(self.matrix) - bins)

    def weights(self) -> Tensor:
        tuned = self.matrix + functional.pad(self.bass, self._padding).flatten(1)
        return tuned if self.training else tuned.half().float()


class Evidence(nn.Module):
    """Features to band and comb maps ``[clips, frames, kinds, positions]``, and an overview of each frame."""

    def __init__(self, hearing: Inputs) -> None:
        super().__init__()
        self._hearing = hearing
        long, short, _, brief, *_ = (
            (FIRST_BIN + np.arange(bins)) * hearing.sample_rate / length for _, length, bins in hearing.windows
        )
        semitones, (bass_bins, bass_candidates) = range(hearing.bands), hearing.bass
        self.long_bands = _Templates(_band_kinds(hearing, long, semitones, _LONG_BAND_SHIFTS, 50))
        self.short_bands = _Templates(_band_kinds(hearing, short, semitones, _SHORT_BAND_SHIFTS, 100))
        long_combs = _comb_kinds(hearing, long, hearing.long_combs)
        self.long_combs = _TunedCombs(long_combs, bass_bins, bass_candidates // hearing.group)
        self.short_combs = _Templates(_comb_kinds(hearing, short, hearing.short_combs))
        envelopes = [_bands(brief, np.geomspace(*hearing.envelope), 500)] * BRIEF_WINDOWS
        if hearing.treble:
            _, length, bins, first_bin = hearing.treble
            treble = (first_bin + np.arange(bins)) * hearing.framing.sample_rate / length
            above = range(hearing.bands, hearing.bands + _TREBLE_BANDS)
            self.treble_bands = _Templates(
                _band_kinds(hearing, treble, above, _LONG_BAND_SHIFTS, 50)
                + _band_kinds(hearing, treble, above, _SHORT_BAND_SHIFTS, 100)
            )
            envelopes.append(_bands(treble, np.array(_TREBLE_ENVELOPE_HZ), 500))
        # The broad bands of each window, and the levels as they are, in one product.
        self.envelope = _Templates([torch.block_diag(*map(torch.from_numpy, envelopes), torch.eye(LEVELS)).numpy()])
        self.overview_width = self.envelope.matrix.shape[1]

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        clips, hearing = int(features.shape[0]), self._hearing
        kinds, positions = _BAND_KINDS * hearing.group, hearing.bands // hearing.group
        sizes = [*hearing.bins[:-BRIEF_WINDOWS], len(self.envelope.matrix)]
        long, short, next_short, rest = features.split(sizes, dim=-1)
        bands = torch.cat((self.long_bands(long), self.short_bands(next_short)), dim=-1)
        # One product for both windows reads the templates once, which is what a live frame's time goes on.
        shorts = self.short_combs(torch.cat((short, next_short), dim=-1).reshape(clips, -1, hearing.bins[1]))
        shorts = shorts.reshape(clips, -1, 2 * self.short_combs.matrix.shape[1])
        combs = torch.cat((self.long_combs(long), shorts), dim=-1)
        bands = bands.reshape(clips, -1, kinds, positions)
        if hearing.treble:
            treble = self.treble_bands(rest[..., -LEVELS - hearing.treble.bins : -LEVELS])
            bands = torch.cat((bands, treble.reshape(clips, -1, kinds, _TREBLE_BANDS // hearing.group)), dim=-1)
            positions += _TREBLE_BANDS // hearing.group
        below, above = _reach(hearing)
        return (
            functional.pad(bands, (below, hearing.positions + above - positions)),
            combs.reshape(clips, -1, hearing.comb_kinds, hearing.positions),
            self.envelope(rest),
        )


def _reach(hearing: Inputs) -> tuple[int, int]:
    """The positions below and above its own whose bands a position reads."""
    return _BANDS_BELOW // hearing.group, _BANDS_ABOVE // hearing.group


class Stem(nn.Module):
    """Mixes each candidate's combs with the bands around its harmonics, and with its place in the range."""

    def __init__(self, hearing: Inputs, channels: int) -> None:
        super().__init__()
        self.bands = nn.Conv2d(_BAND_KINDS * hearing.group, channels, (1, 1 + sum(_reach(hearing))))
        self.combs = nn.Conv2d(hearing.comb_kinds, channels, 1, bias=False)
        self._place_in_combs = hearing.place_in_combs
        kinds = hearing.comb_kinds if self._place_in_combs else channels
        self.place = nn.Parameter(torch.zeros(kinds, 1, hearing.positions))

    def forward(self, bands: Tensor, combs: Tensor) -> Tensor:
        place = self.place.to(combs.dtype) if self.training else self.place
        if self._place_in_combs:
            combs = combs + place.squeeze(1)
        bands, combs = bands.transpose(1, 2), combs.transpose(1, 2)
        if self.training:
            bands, combs = (part.contiguous(memory_format=torch.channels_last) for part in (bands, combs))
        x = self.bands(bands) + self.combs(combs)
        return (x if self._place_in_combs else x + place).relu_()
