"""A tuner in a terminal, on one line for each stream."""

from __future__ import annotations

import shutil
from typing import Iterable, Sequence, TextIO

from edgepitch.outputs.note_formats import note_name
from edgepitch.outputs.track import PitchTrack
from edgepitch.units import hz_to_midi

_REDRAW_SECONDS = 0.039
_IN_TUNE, _NEAR = 5, 20  # cents
_GREEN, _YELLOW, _RED, _DIM, _PLAIN = (f"\x1b[{code}m" for code in ("1;32", "1;33", "1;31", "2", "0"))
_HIDE_CURSOR, _SHOW_CURSOR, _ERASE, _UP = "\x1b[?25l", "\x1b[?25h", "\x1b[K", "\x1b[A"
# With wrapping off, a narrow terminal cuts the line short and does not scroll.
_WRAP_OFF, _WRAP_ON = "\x1b[?7l", "\x1b[?7h"
_TEXT_COLUMNS = 48


def tuner_line(hz: float, confidence: float, voiced: bool, columns: int) -> str:
    """The note, a needle on a scale of ±50 cents, and the figures."""
    half = min(25, max(2, (columns - _TEXT_COLUMNS) // 2))
    scale = [*"-" * half, "|", *"-" * half]
    if not voiced:
        return f"{_DIM}{'':4} [{''.join(scale)}] {'':21}  confidence {confidence:.2f}{_PLAIN}"
    midi = float(hz_to_midi(hz))
    cents = round(100 * (midi - round(midi)))
    colour = _GREEN if abs(cents) <= _IN_TUNE else _YELLOW if abs(cents) <= _NEAR else _RED
    scale[half + round(cents / 50 * half)] = f"{colour}#{_PLAIN}"
    figures = f"{cents:+3d} cents {hz:8.1f} Hz  confidence {confidence:.2f}"
    return f"{colour}{note_name(round(midi)):>4}{_PLAIN} [{''.join(scale)}] {figures}"


def show_tuner(parts: Iterable[Sequence[PitchTrack]], terminal: TextIO) -> None:
    """Redraw a line for each of a part's tracks with its newest frame, until the parts end."""
    due, lines = 0.0, [""]
    terminal.write(_HIDE_CURSOR)
    try:
        for tracks in parts:
            if tracks[0].time[-1] >= due:
                due = tracks[0].time[-1] + _REDRAW_SECONDS
                columns, rows = shutil.get_terminal_size()
                lines = [
                    tuner_line(track.frequency[-1], track.confidence[-1], track.voiced[-1], columns) + _ERASE
                    for track in tracks[: max(1, rows - 1)]
                ]
                # The cursor rests at the start, so that a warning takes this line and the tuner the next.
                terminal.write(_WRAP_OFF + "\n".join(lines) + f"{_WRAP_ON}\r" + _UP * (len(lines) - 1))
                terminal.flush()
    finally:
        terminal.write(_SHOW_CURSOR + "\n" * len(lines))
        terminal.flush()
