"""A request's query, as the options of a track."""

from __future__ import annotations

from collections import Counter
from typing import Any, Callable, Mapping, Sequence

from edgepitch.errors import EdgepitchError, unknown
from edgepitch.inference.grid import exact_hop
from edgepitch.serving.limits import SHORTEST_HOP
from edgepitch.tracking.options import Options

_YES_OR_NO = {"": True, "1": True, "true": True, "0": False, "false": False}
_Kind = Callable[[str], Any]


def _flag(text: str) -> bool:
    return _YES_OR_NO[text.lower()]


_WANTED: dict[_Kind, str] = {int: "a whole number", float: "a number", _flag: "true or false"}
_OPTIONS: dict[str, _Kind] = {
    **dict.fromkeys(("hop", "fmin", "fmax", "threshold"), float),
    **dict.fromkeys(("hop_samples", "channel"), int),
    **dict.fromkeys(("refine", "keep_hum"), _flag),
}
STREAM_KEYS: dict[str, _Kind] = {"sample_rate": int, "encoding": str, "channels": int, **_OPTIONS}
TRACK_KEYS: dict[str, _Kind] = {
    "format": str,
    **_OPTIONS,
    **dict.fromkeys(("min_voiced", "min_unvoiced"), float),
    **dict.fromkeys(("fill_gaps", "viterbi"), _flag),
}


def parse_query(pairs: Sequence[tuple[str, str]], keys: Mapping[str, _Kind]) -> dict[str, Any]:
    """Each value in its key's type."""
    values, uses = {}, Counter(key for key, _ in pairs)
    for key, text in pairs:
        if key not in keys:
            raise unknown("query key", key[:80], keys)
        if uses[key] > 1:
            raise EdgepitchError(f"The query has {key} more than once. Give it once.")
        try:
            values[key] = keys[key](text[:80])
        except (KeyError, ValueError):
            raise EdgepitchError(f"{key} is {text[:80]!r}. Give {_WANTED[keys[key]]}.") from None
    return values


def checked_hop(options: Options, sample_rate: int) -> float:
    """In seconds."""
    hop = float(exact_hop(options.hop, options.hop_samples, sample_rate))
    if hop < SHORTEST_HOP:
        raise EdgepitchError(f"The hop is {1000 * hop:g} ms. Give the server {1000 * SHORTEST_HOP:g} ms or more.")
    return hop
