"""The lengths of call that an engine is tuned for."""

from __future__ import annotations

from typing import NamedTuple

from edgepitch.description import Context


class Profile(NamedTuple):
    """Calls of ``shortest`` to ``longest`` frames, tuned for the longest."""

    shortest: int
    longest: int


def profiles_for(context: Context, batch: int) -> list[Profile]:
    """One live frame, then a whole batch unless that is no longer. A call takes the first profile that holds it."""
    return [Profile(context.padded(1), longest) for longest in sorted({*map(context.longest_call, (1, batch))})]
