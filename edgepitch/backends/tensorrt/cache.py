"""Verified engines on disk. Each has a record, written last, that says what it was built for and what it holds."""

from __future__ import annotations

import dataclasses
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edgepitch.backends.verification import Agreement
from edgepitch.errors import EdgepitchError
from edgepitch.files import cache_folder, replacing, sha256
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
    #: The ``limits`` of its one profile.
    profiles: tuple[tuple[int, ...], ...]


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
class _StoredEngine:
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
        self._engine, self._record, self.log, self.lock, self.failure = (
            self.folder / f"{name}.{suffix}" for suffix in ("engine", "json", "log", "lock", "failed")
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
        self.failure.unlink(missing_ok=True)
        return engine

    def _parse(self, fields: dict[str, Any]) -> tuple[Engine, str]:
        record = from_table(_StoredEngine, fields)
        return Engine(self._engine, record.key, record.precision, record.layers, record.agreement), record.sha256


def _digest(*parts: object) -> str:
    return sha256(repr(parts).encode())[:16]
