"""Better labels for a voice, found by comparing a few glottal cycles with the next.

The trackers average over 40 ms or more. So they round off quick turns, and lose the faint ends of a syllable.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from edgepitch.errors import require
from edgepitch.synthesis import LabelledAudio

_BAND_HZ = (55, 1500)
_SHORTEST_SECONDS, _LONGEST_SECONDS = 0.012, 0.08
_SEARCHED_RATIO = 1.13
_PERIODIC_CORRELATION = 0.7
#: More would follow a room's echo.
_MOST_FRAMES_ADDED = 4
_AUDIBLE_DB = -45


class _Cycles:
    def __init__(self, audio: LabelledAudio) -> None:
        signal = require("scipy.signal", "train")
        self._rate, self._margin = audio.sample_rate, int(_LONGEST_SECONDS * audio.sample_rate)
        band = signal.butter(2, _BAND_HZ, "bandpass", fs=self._rate, output="sos")
        self._samples = signal.sosfiltfilt(band, np.pad(audio.samples, self._margin))
        self._floor = np.square(self._samples).max() * 10 ** (_AUDIBLE_DB / 10) / 2

    def near(self, time: float, hz: float) -> tuple[float, float]:
        """The pitch near ``hz`` at which the sound around ``time`` repeats best, and its normalised correlation."""
        period = self._rate / hz
        lags = np.arange(int(period / _SEARCHED_RATIO) - 1, int(period * _SEARCHED_RATIO) + 3)
        length = round(max(2 * period, _SHORTEST_SECONDS * self._rate))
        starts = self._margin + round(time * self._rate) - (length + lags) // 2
        windows = np.lib.stride_tricks.sliding_window_view(self._samples, length)
        first, second = windows[starts], windows[starts + lags]
        energy = np.sqrt(np.square(first).sum(axis=1) * np.square(second).sum(axis=1))
        correlation = (first * second).sum(axis=1) / np.maximum(energy, self._floor * length)
        best = int(correlation.argmax())
        if best in (0, len(lags) - 1):
            return hz, 0.0
        before, peak, after = correlation[best - 1 : best + 2]
        return self._rate / (lags[best] + 0.5 * (before - after) / (before - 2 * peak + after)), peak


def extend_voicing(audio: LabelledAudio) -> LabelledAudio:
    """Carry each voiced run outwards, a frame at a time, for as long as the sound stays periodic."""
    cycles, hz = _Cycles(audio), audio.hz.copy()
    for _ in range(_MOST_FRAMES_ADDED):
        for step in (1, -1):
            ends = np.flatnonzero((hz > _BAND_HZ[0]) & ~(np.roll(hz, -step) > 0))
            for end in ends[(ends + step >= 0) & (ends + step < len(hz))]:
                found, correlation = cycles.near(audio.time[end + step], hz[end])
                if correlation > _PERIODIC_CORRELATION:
                    hz[end + step] = found
    return dataclasses.replace(audio, hz=hz)


def follow_cycles(audio: LabelledAudio) -> LabelledAudio:
    """Measure each voiced frame's pitch again, wherever its own cycles repeat well enough."""
    cycles, hz = _Cycles(audio), audio.hz.copy()
    for frame in np.flatnonzero(hz > _BAND_HZ[0]):
        found, correlation = cycles.near(audio.time[frame], hz[frame])
        if correlation > _PERIODIC_CORRELATION:
            hz[frame] = found
    return dataclasses.replace(audio, hz=hz)
