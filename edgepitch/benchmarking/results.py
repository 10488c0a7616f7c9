"""One row of a benchmark. These fields are the stored format: any that is added later needs a default."""

from __future__ import annotations

from dataclasses import dataclass

from edgepitch.errors import EdgepitchError
from edgepitch.jetson import Reading
from edgepitch.schema import between, one_of, sized

STAGES = ("load", "front_end", "predict", "decode", "other")
#: The limits of a stored figure, in whichever unit, and the least RTF, which is divided by.
LARGEST, _LEAST_RTF = 1e9, 1e-9
MAX_NAME_CHARACTERS = 1000


@dataclass(frozen=True)
class Latency:
    """The time that a live push takes. ``p99_ms`` is None if the model was too slow for enough calls."""

    p50_ms: float = between(0, LARGEST)
    p99_ms: float | None = between(0, LARGEST)
    calls: int = between(0, LARGEST)
    #: The audio needed past a frame's time, which comes on top of the computing.
    delay_ms: float = between(-LARGEST, LARGEST)


@dataclass(frozen=True)
class Streams:
    """A group of live streams. The latency is that of one push for them all."""

    count: int = between(1, LARGEST)
    latency: Latency  # type: ignore[misc]
    #: How many streams the device keeps up with, in groups of this size and with no time to spare.
    carried: float = between(0, LARGEST)
    #: For each second of each stream, at that load and with what the board draws when idle. None off a board.
    joules_per_stream_second: float | None = between(-LARGEST, LARGEST)


@dataclass(frozen=True)
class Power:
    """What the board's sensors showed during the timed runs. The energy includes what the board draws when idle."""

    # A real sensor has been seen to read below zero.
    watts: float | None = between(-LARGEST, LARGEST)
    joules_per_audio_second: float | None = between(-LARGEST, LARGEST)
    cpu_mhz: float | None = between(0, LARGEST)
    gpu_mhz: float | None = between(0, LARGEST)
    peak_celsius: float | None = between(-LARGEST, LARGEST)
    throttling: list[str] = sized(0, 100)

    @classmethod
    def of(cls, reading: Reading, audio_seconds: float) -> Power:
        """From the sensors' reading over runs that covered this much audio."""
        joules = None if reading.watts is None else reading.watts * reading.seconds / audio_seconds
        return cls(
            reading.watts, joules, reading.cpu_mhz, reading.gpu_mhz, reading.peak_celsius, list(reading.throttling)
        )


@dataclass(frozen=True)
class EngineCheck:
    """A TensorRT engine's distance from ONNX Runtime, and how many of its layers compute in each precision."""

    cents: float = between(0, LARGEST)
    layers: dict[str, int] = between(0, LARGEST, most=100)


@dataclass(frozen=True)
class Result:
    """What was measured of one model or baseline."""

    name: str
    rtf: float = between(_LEAST_RTF, LARGEST)
    rtf_std: float = between(0, LARGEST)
    #: The RTF of each run.
    runs: list[float] = between(0, LARGEST, most=1000)
    #: The share of the time that each of ``STAGES`` took.
    stages: dict[str, float] = between(-LARGEST, LARGEST)
    #: Raw pitch accuracy at 50 cents, where the audio has labels.
    rpa: float | None = between(0, 1)
    processor: str = one_of("cpu", "gpu", required=True)
    #: A back end, or a baseline's library.
    backend: str  # type: ignore[misc]  # mypy takes the limits above for defaults
    # A baseline has none of the next four.
    network: str | None = None
    precision: str | None = None
    trained: bool | None = None
    latency: Latency | None = None
    power: Power | None = None
    engine: EngineCheck | None = None
    streams: Streams | None = None
    #: Of an INT8 file's multiply-adds, the share that is in INT8.
    int8_share: float | None = between(0, 1, default=None)

    def __post_init__(self) -> None:
        _check_name(self.name)
        if set(self.stages) != set(STAGES):
            raise EdgepitchError(f"The stages of {self.name} must be {', '.join(STAGES)}. Give a share for each.")


@dataclass(frozen=True)
class Published:
    """A figure from a paper, which was not measured here."""

    name: str
    processor: str = one_of("cpu", "gpu", required=True)
    rtf: float = between(_LEAST_RTF, LARGEST)
    source: str  # type: ignore[misc]

    def __post_init__(self) -> None:
        _check_name(self.name)


def _check_name(name: str) -> None:
    if len(name) > MAX_NAME_CHARACTERS:  # a chart grows to fit its longest
        raise EdgepitchError(f"A row's name has {len(name)} characters. Keep it to {MAX_NAME_CHARACTERS}.")
