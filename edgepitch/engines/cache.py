"""Verified engines on disk. Each has a record, written last, that says what it was built for and what it holds."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Iterator

from edgepitch.errors import EdgepitchError
from edgepitch.files import cache_folder, replacing
from edgepitch.schema import from_table
from edgepitch.stored import read_stored, write_stored

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Key:
    """All that must match for an engine to be used again."""

    onnx_sha256: str
    tensorrt: str
    #: The Jetson module, or a desktop's GPU.
    module: str
    #: Changes with a Jetson's power mode.
    sm_count: int
    #: A plain file's ``Profile`` tuples, or the one ``CallSizes`` of a standalone file.
    profiles: tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Agreement:
    """How far an engine lies from ONNX Runtime on the same file: 95th percentiles, on the worst test signal."""

    cents: float
    confidence: float


@dataclass(frozen=True)
class Engine:
    """A verified engine in the cache."""

    path: Path
    key: Key
    precision: str
    #: How many layers compute in each precision, as read back from the engine.
    layers: dict[str, int]
    agreement: Agreement
    #: From ``build``, which returns the engine for files: the model's engines for live streams and for short files.
    others: tuple[Engine, ...] = ()

    @property
    def log(self) -> Path:
        return self.path.with_suffix(".log")


@dataclass(frozen=True)
class _Record:
    key: Key
    precision: str
    layers: dict[str, int]
    agreement: Agreement
    sha256: str


class Entry:
    """The place in the cache for one key."""

    def __init__(self, key: Key, label: str) -> None:
        self._key = key
        name = re.sub(r"[^\w+-]", "-", f"{label}-{_digest(*dataclasses.astuple(key))}")
        self.folder = cache_folder("engines").absolute()
        self._engine, self._record, self.log, self.lock = (
            self.folder / f"{name}.{suffix}" for suffix in ("engine", "json", "log", "lock")
        )
        self.timing_file = self.folder / f"{_digest(key.tensorrt, key.module, key.sm_count)}.timing"

    def load(self) -> tuple[Engine, bytes] | None:
        """The engine and the very bytes that were checked; None if it is absent, stale or damaged."""
        try:
            engine, checksum = read_stored(self._record, "engine record", FORMAT_VERSION, self._parse)
            serialised = self._engine.read_bytes()
        except (EdgepitchError, OSError):
            return None
        return (engine, serialised) if engine.key == self._key and sha256(serialised) == checksum else None

    def store(self, serialised: bytes, precision: str, layers: dict[str, int], agreement: Agreement) -> Engine:
        """Keep an engine that has passed its checks."""
        engine = Engine(self._engine, self._key, precision, layers, agreement)
        with replacing(self._engine) as partial:
            partial.write_bytes(serialised)
        fields = {name: value for name, value in dataclasses.asdict(engine).items() if name not in ("path", "others")}
        write_stored(self._record, FORMAT_VERSION, {**fields, "sha256": sha256(serialised)})
        return engine

    def _parse(self, fields: dict[str, Any]) -> tuple[Engine, str]:
        record = from_table(_Record, fields)
        return Engine(self._engine, record.key, record.precision, record.layers, record.agreement), record.sha256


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


def _digest(*parts: object) -> str:
    return sha256(repr(parts).encode())[:16]
