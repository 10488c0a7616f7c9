"""Writing files so that an interruption never leaves half of one."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import os
import re
import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import BinaryIO, Iterator, Union

from edgepitch.errors import EdgepitchError

PathLike = Union[str, "os.PathLike[str]"]

_PARTIAL = re.compile(r"\.partial-[0-9a-f]{12}(\.[^.]*)?")
_DESCRIPTOR_FOLDER = re.compile(r"/dev/fd|/proc/(\d+)(/task/\d+)?/fd")
_MOST_LINKS = 40
# Searching a folder before each of its files would take quadratic time, so a search waits this many times its cost.
_SEARCH_PAUSE = 100
_next_search: dict[Path, float] = {}


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name, with the same suffix, whose content goes to ``path`` if the block succeeds.

    A file is replaced in one step, and a symbolic link still leads to it. A pipe or a device receives a copy.
    """
    try:
        stream = is_stream(path)
        final = Path(os.path.realpath(path))
        if final.is_symlink() and not stream:
            raise OSError(errno.ELOOP, os.strerror(errno.ELOOP))
        with _copied_to(path) if stream else _renamed_to(final, Path(path).suffix) as temporary:
            yield temporary
    except OSError as error:
        if error.errno == errno.EPIPE and _descriptor(path) == 1:
            raise BrokenPipeError from error
        raise EdgepitchError(
            f"Cannot write {path}: {error.strerror or error}. Choose a file name in a writable folder with free space."
        ) from error


def is_stream(path: PathLike) -> bool:
    """Whether ``path`` leads to a pipe, a device or an open descriptor, which must be written and not replaced."""
    if os.path.isdir(path):
        return False
    return _descriptor(path) is not None or (os.path.exists(path) and not os.path.isfile(path))


def cache_folder(name: str) -> Path:
    """Where rebuildable files of one kind are kept. ``EDGEPITCH_CACHE`` moves them all."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "edgepitch"
    return Path(os.environ.get("EDGEPITCH_CACHE") or default) / name


@contextlib.contextmanager
def holding(lock: Path) -> Iterator[None]:
    """Wait for any other process that holds this lock. The system frees it when its holder dies."""
    with contextlib.ExitStack() as stack:
        try:
            lock.parent.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(lock.open("a"))
        except OSError as error:
            raise EdgepitchError(
                f"Cannot write to the engine cache {lock.parent}: {error.strerror}. "
                "If a run under sudo made it, take it back with chown; or set EDGEPITCH_CACHE to another folder."
            ) from error
        if sys.platform != "win32":  # there two builds only repeat each other's work
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
        yield


def sha256(data: bytes) -> str:
    """The digest, in hexadecimal."""
    return hashlib.sha256(data).hexdigest()


def _descriptor(path: PathLike) -> int | None:
    """The descriptor of this process that a name such as /dev/stdout stands for."""
    step = os.path.abspath(path)
    for _ in range(_MOST_LINKS):
        folder, name = os.path.split(step)
        folder = os.path.realpath(folder)
        if (found := _DESCRIPTOR_FOLDER.fullmatch(folder)) and name.isdecimal():
            return int(name) if found[1] in (None, str(os.getpid())) else None
        if not os.path.islink(step):
            break
        step = os.path.join(folder, os.readlink(step))
    return None


@contextlib.contextmanager
def _copied_to(path: PathLike) -> Iterator[Path]:
    # Many writers seek, which a pipe cannot.
    with _partial(Path(tempfile.gettempdir()), Path(path).suffix, 0o600) as temporary:
        yield temporary
        descriptor = _descriptor(path)
        # Opened again by name, a redirected standard output would start from its beginning.
        with temporary.open("rb") as source, open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
            shutil.copyfileobj(source, stream)


@contextlib.contextmanager
def _renamed_to(final: Path, suffix: str) -> Iterator[Path]:
    final.parent.mkdir(parents=True, exist_ok=True)
    with _partial(final.parent, suffix, 0o666) as temporary:
        yield temporary
        os.replace(temporary, final)


@contextlib.contextmanager
def _partial(folder: Path, suffix: str, mode: int) -> Iterator[Path]:
    """A new file, which is locked while it is in use. The lock dies with its process, and so shows a killed run's."""
    _clear_abandoned(folder)
    while True:
        temporary = folder / f".partial-{os.urandom(6).hex()}{suffix}"
        temporary.touch(mode, exist_ok=False)
        try:
            with contextlib.ExitStack() as held:
                if sys.platform != "win32":  # where an open file cannot be renamed
                    with contextlib.suppress(OSError):
                        _lock(held.enter_context(temporary.open("rb+")), wait=True)
                if temporary.exists():  # or else another run cleared it just before the lock
                    yield temporary
                    return
        finally:
            with contextlib.suppress(OSError):
                temporary.unlink()


def _clear_abandoned(folder: Path) -> None:
    began, worked = time.monotonic(), time.thread_time()
    if sys.platform == "win32" or began < _next_search.get(folder, 0):
        return
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if _PARTIAL.fullmatch(entry.name) and entry.is_file(follow_symlinks=False):
                with contextlib.suppress(OSError), open(entry, "rb+") as file:
                    _lock(file, wait=False)
                    os.unlink(entry)
    _next_search[folder] = began + _SEARCH_PAUSE * (time.thread_time() - worked)


def _lock(file: BinaryIO, wait: bool) -> None:
    import fcntl

    fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
