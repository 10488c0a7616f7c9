"""The signal-processing trackers that models are measured against, all called alike."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Callable, Iterable, NamedTuple, Tuple

import numpy as np

from edgepitch.audio import resample
from edgepitch.errors import EdgepitchError, install_command, require, unknown

RATE = 16_000
HOP = 160
# A floor that let in mains hum would be unfair to DIO, which locks onto it.
FMIN, FMAX = 65.0, 1100.0

# Times, frequencies (0 where there is no guess) and voicing, on the library's own grid.
_Frames = Tuple[np.ndarray, np.ndarray, np.ndarray]


class Contour(NamedTuple):
    """Frames 10 ms apart, from time 0. ``frequency`` is 0 where the tracker offers no guess."""

    time: np.ndarray
    frequency: np.ndarray
    voiced: np.ndarray


@dataclass(frozen=True)
class Baseline:
    """A DSP tracker, with the module that it needs and the extra that installs it."""

    title: str
    module: str
    extra: str
    _frames: Callable[[Any, np.ndarray, float, float], _Frames]

    @property
    def library(self) -> str:
        return self.module.partition(".")[0]

    def missing(self) -> str | None:
        """Why this tracker cannot run, with the command that installs it; None if it can."""
        try:
            require(self.library, self.extra)
            require(self.module, self.extra)
        except EdgepitchError as error:
            return str(error)
        return None

    def __call__(self, samples: np.ndarray, rate: int, *, fmin: float = FMIN, fmax: float = FMAX) -> Contour:
        """Track mono samples. They are resampled to 16 kHz, where 10 ms is a whole number of them."""
        module = require(self.module, self.extra)
        if not (20 <= fmin <= fmax / 2 and fmax <= RATE / 4):
            raise EdgepitchError(
                f"{self.title} needs at least an octave between 20 and {RATE // 4} Hz, not fmin={fmin:g} and "
                f"fmax={fmax:g}. Try fmin={FMIN:g} and fmax={FMAX:g}."
            )
        grid = np.arange(1 + len(samples) * RATE // (rate * HOP) if len(samples) else 0) * (HOP / RATE)
        audio = resample(samples, rate, RATE)
        # Some of the libraries fail on less than their longest window.
        audio = np.pad(audio.astype(np.float64), (0, max(0, int(8 * RATE / fmin) - len(audio))))
        time, hz, voiced = self._frames(module, audio, fmin, fmax)
        nearest = np.rint((grid - time[0]) * (RATE / HOP)).astype(int)
        inside = (nearest >= 0) & (nearest < len(time))
        nearest = nearest.clip(0, len(time) - 1)
        return Contour(grid, hz[nearest] * inside, voiced[nearest] & inside)


def _pyin(librosa: Any, audio: np.ndarray, fmin: float, fmax: float) -> _Frames:
    window = 1024 if fmin >= 40 else 2048
    hz, voiced, _ = librosa.pyin(
        audio, fmin=fmin, fmax=fmax, sr=RATE, frame_length=window, hop_length=HOP, fill_na=None
    )
    return np.arange(len(hz)) * (HOP / RATE), hz, voiced


def _dio(pyworld: Any, audio: np.ndarray, fmin: float, fmax: float) -> _Frames:
    rough, time = pyworld.dio(audio, RATE, f0_floor=fmin, f0_ceil=fmax, frame_period=1000 * HOP / RATE)
    hz = pyworld.stonemask(audio, rough, time, RATE)
    return time, hz, hz > 0


def _harvest(pyworld: Any, audio: np.ndarray, fmin: float, fmax: float) -> _Frames:
    hz, time = pyworld.harvest(audio, RATE, f0_floor=fmin, f0_ceil=fmax, frame_period=1000 * HOP / RATE)
    return time, hz, hz > 0


def _swipe(pysptk: Any, audio: np.ndarray, fmin: float, fmax: float) -> _Frames:
    # SPTK expects the scale of 16-bit samples.
    hz = pysptk.swipe(audio * 32768, RATE, HOP, min=fmin, max=fmax, otype="f0")
    return np.arange(len(hz)) * (HOP / RATE), hz, hz > 0


def _praat(parselmouth: Any, audio: np.ndarray, fmin: float, fmax: float) -> _Frames:
    # Praat centres its frames in the sound. In one of whole hops, the first lies half a window in, rounded up to half
    # a hop; that much silence at each end puts it at time 0.
    margin = int(np.ceil(3 * RATE / fmin / HOP)) * HOP // 2
    audio = np.pad(audio, (margin, margin + -len(audio) % HOP + 1))
    pitch = parselmouth.Sound(audio, RATE).to_pitch_ac(HOP / RATE, fmin, pitch_ceiling=fmax)
    hz = pitch.selected_array["frequency"]
    return pitch.xs() - margin / RATE, hz, hz > 0


BASELINES = {
    # librosa loads lazily, so only the module itself shows whether numba works.
    "pyin": Baseline("pYIN", "librosa.core.pitch", "baselines", _pyin),
    "dio": Baseline("DIO", "pyworld", "baselines", _dio),
    "swipe": Baseline("SWIPE", "pysptk", "baselines", _swipe),
    "harvest": Baseline("Harvest", "pyworld", "baselines", _harvest),
    "praat": Baseline("Praat", "parselmouth", "praat", _praat),
}


def choose_baselines(names: str | Iterable[str] | None) -> tuple[dict[str, Baseline], dict[str, str]]:
    """The baselines that can run, and the command that installs each of the rest.

    Names may be joined by commas. "none" stands for no baseline; "all", like None, for every one.
    """
    joined = "all" if names is None else names if isinstance(names, str) else ",".join(names)
    wanted = joined.lower().replace(",", " ").split()
    for name in wanted:
        if name not in (*BASELINES, "all", "none"):
            raise unknown("baseline", name, (*BASELINES, "all", "none"))
    chosen = {name: BASELINES[name] for name in (BASELINES if "all" in wanted else wanted) if name != "none"}
    missing = {name: install_command(baseline.extra) for name, baseline in chosen.items() if baseline.missing()}
    return {name: baseline for name, baseline in chosen.items() if name not in missing}, missing
