"""Voiced sound that is no note, such as a consonant or an echo. It is brief, and far quieter than the notes."""

from __future__ import annotations

import numpy as np

_QUIETER_DB, _LONGEST_SECONDS = 10.0, 0.1
# A note's level is its peak over this long, and it begins a little before it comes near that.
_PEAK_SECONDS, _ATTACK_SECONDS = 0.2, 0.02


def without_faint_sounds(
    spans: list[tuple[int, int]], loudness: np.ndarray, voiced: np.ndarray, spacing: float, shortest: int
) -> list[tuple[int, int]]:
    """Drop each span that is such a sound, and start the others after any that leads into them."""
    reach, peak, attack = (round(seconds / spacing) for seconds in (_LONGEST_SECONDS, _PEAK_SECONDS, _ATTACK_SECONDS))
    kept = []
    for start, stop in spans:
        levels, beside = loudness[start:stop], loudness[max(0, start - reach) : stop + reach]
        if len(levels) <= reach and np.median(levels) < beside.max() - _QUIETER_DB:
            continue
        onset = start + int(np.argmax(levels > levels[: max(1, peak)].max() - _QUIETER_DB)) - attack
        onset = max(start, min(onset, stop - shortest))
        kept.append((onset if voiced[onset:stop].any() else start, stop))
    return kept
