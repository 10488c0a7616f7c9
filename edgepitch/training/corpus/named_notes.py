"""Labels for a recording of one note whose key is in its name, as in ``piano_Cs4.flac``.

Knowing the key reaches the notes that the trackers cannot: a piano's lowest and highest octaves.
"""

from __future__ import annotations

import re

import numpy as np

from edgepitch.baselines import HOP, RATE
from edgepitch.synthesis import LabelledAudio
from edgepitch.units import midi_to_hz

_NAME = re.compile(r"(?:^|[-_ ])([A-G])([s#b]?)(\d)(?=$|[-_ ])")
_SEMITONES = {"C": 0, "D": 2, "E": 4, "F": 5, "G": 7, "A": 9, "B": 11}
_SEARCHED_CENTS = np.arange(-120, 121, 3)
_HARMONICS = np.arange(1, 9)
_WINDOW_CYCLES, _SHORTEST_WINDOW = 6, 512
#: A note sounds while its harmonics are within this of their peak, and stand this far above the gaps between them.
_AUDIBLE_DB, _CONTRAST_DB = -40, 6
#: Odd harmonics weaker than this would make the note sound an octave above its name.
_WEAKEST_ODD_DB = -22
_FEWEST_FRAMES = 15


def key_in(name: str) -> int | None:
    """The MIDI number of the last note that a file's stem names."""
    found = _NAME.findall(name)
    if not found:
        return None
    letter, accidental, octave = found[-1]
    return 12 * (int(octave) + 1) + _SEMITONES[letter] + {"": 0, "b": -1}.get(accidental, 1)


def named_note(samples: np.ndarray, key: int) -> LabelledAudio | None:
    """The note from its attack to its fading, labelled near its key; None if that is not the pitch that it has."""
    nominal = float(midi_to_hz(key))
    length = max(_SHORTEST_WINDOW, round(_WINDOW_CYCLES * RATE / nominal))
    size = 1 << (4 * length).bit_length()
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(samples, length // 2), length)[::HOP]
    power = np.square(np.abs(np.fft.rfft(frames * np.hanning(length).astype(np.float32), size)))
    power[:, -1] = 0  # where all that lies beyond the spectrum is looked up

    def bins(hz: np.ndarray) -> np.ndarray:
        return np.rint(hz * size / RATE).astype(int).clip(max=size // 2)

    searched = nominal * np.exp2(_SEARCHED_CENTS / 1200)
    hz = searched[np.sqrt(power[:, bins(searched[:, None] * _HARMONICS)]).sum(axis=2).argmax(axis=1)]
    partials, gaps = (np.take_along_axis(power, bins(hz[:, None] * (_HARMONICS - off)), 1) for off in (0, 0.5))
    level = partials.sum(axis=1)
    audible = level > level.max() * 10 ** (_AUDIBLE_DB / 10)
    clear = audible & (level > gaps.sum(axis=1) * 10 ** (_CONTRAST_DB / 10)) & (hz > searched[0]) & (hz < searched[-1])
    if clear.sum() < max(_FEWEST_FRAMES, 0.6 * audible.sum()):
        return None
    if partials[clear, ::2].sum() < level[clear].sum() * 10 ** (_WEAKEST_ODD_DB / 10):
        return None
    attack = int(np.argmax(np.abs(samples) > 0.02 * np.abs(samples).max()))
    time = np.arange(len(hz)) * (HOP / RATE)
    # The windows that reach over the attack are blurred by it.
    steady = clear & (time * RATE >= attack + length / 3)
    if not steady.any():
        return None
    hz = np.interp(time, time[steady], hz[steady])
    return LabelledAudio(samples[attack : np.flatnonzero(steady)[-1] * HOP], RATE, time - attack / RATE, hz)
