"""Writing files so that an interruption never leaves half of one."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path
from typing import Iterator, Union

from edgepitch.errors import EdgepitchError

PathLike = Union[str, "os.PathLike[str]"]


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name, with the same suffix, that becomes ``path`` if the block succeeds."""
    final = Path(path)
    temporary = final.parent / f".partial-{os.urandom(6).hex()}{final.suffix}"
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch()
        yield temporary
        os.replace(temporary, final)
    except OSError as error:
        raise EdgepitchError(
            f"Cannot write {final}: {error.strerror or error}. Choose a file name in a writable folder with free space."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def cache_folder(name: str) -> Path:
    """Where rebuildable files of one kind are kept. ``EDGEPITCH_CACHE`` moves them all."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "edgepitch"
    return Path(os.environ.get("EDGEPITCH_CACHE") or default) / name
