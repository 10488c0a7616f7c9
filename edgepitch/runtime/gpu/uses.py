"""Which graph a GPU runs for each use of a model, and on which engines."""

from __future__ import annotations

from pathlib import Path

from edgepitch.description import Context, ModelDescription
from edgepitch.runtime.backend import FILES_TOGETHER, Use
from edgepitch.runtime.gpu.profiles import CallSizes


def prefers_plain(description: ModelDescription, model: Path, standalone: Path | None, use: Use) -> bool:
    """Whether the plain graph is to run. On a file, it gives a network with context its own padding at the ends."""
    if standalone is None:
        return True
    return standalone != model and use is Use.FILE and description.context != Context() and not description.state


def sizes_for(description: ModelDescription, batch: int, use: Use, streams: int) -> list[CallSizes]:
    """The engines of a session. The last takes its longest calls.

    Live streams get a static engine for their very number. Short files, whose number varies, share a flexible one.
    """
    live, one_file = CallSizes.live(description, streams), CallSizes.files(description, batch)
    if use in (Use.FILE, Use.FOLDER) and streams <= FILES_TOGETHER:
        return [one_file if streams == 1 else CallSizes.files(description, batch, FILES_TOGETHER)]
    return [live, one_file] if streams == 1 and live != one_file else [live]
