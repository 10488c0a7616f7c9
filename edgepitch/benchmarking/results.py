"""One row of a benchmark. These fields are the stored format: any that is added later needs a default."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from edgepitch.jetson import Reading

STAGES = ("load", "front_end", "predict", "decode", "other")


@dataclass(frozen=True)
class Latency:
    """The time that a live push takes. ``p99_ms`` is None if the model was too slow for enough calls."""

    p50_ms: float
    p99_ms: float | None
    calls: int
    #: The audio needed past a frame's time, which comes on top of the computing.
    delay_ms: float


@dataclass(frozen=True)
class Power:
    """What the board's sensors showed during the timed runs. The energy includes what the board draws when idle."""

    watts: float | None
    joules_per_audio_second: float | None
    cpu_mhz: float | None
    gpu_mhz: float | None
    peak_celsius: float | None
    throttling: list[str]

    @classmethod
    def of(cls, reading: Reading, audio_seconds: float) -> Power:
        joules = None if reading.watts is None else reading.watts * reading.seconds / audio_seconds
        return cls(
            reading.watts, joules, reading.cpu_mhz, reading.gpu_mhz, reading.peak_celsius, list(reading.throttling)
        )


@dataclass(frozen=True)
class EngineCheck:
    """A TensorRT engine's distance from ONNX Runtime, and how many of its layers compute in each precision."""

    cents: float
    layers: dict[str, int]


@dataclass(frozen=True)
class Result:
    name: str
    rtf: float
    rtf_std: float
    #: The RTF of each run.
    runs: list[float]
    #: The share of the time that each of ``STAGES`` took.
    stages: dict[str, float]
    #: Raw pitch accuracy at 50 cents, where the audio has labels.
    rpa: float | None
    #: "cpu" or "gpu".
    processor: str
    #: A back end, or a baseline's library.
    backend: str
    # A baseline has none of the next four.
    network: str | None = None
    precision: str | None = None
    trained: bool | None = None
    latency: Latency | None = None
    power: Power | None = None
    engine: EngineCheck | None = None

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Result:
        kinds = {"latency": Latency, "power": Power, "engine": EngineCheck}
        return cls(**{**stored, **{key: kind(**stored[key]) for key, kind in kinds.items() if stored.get(key)}})


@dataclass(frozen=True)
class Published:
    """A figure from a paper, which was not measured here."""

    name: str
    processor: str
    rtf: float
    source: str
