"""What a recipe may say, and its defaults. docs/training.md explains each key."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Dict, List, Optional, Tuple

from edgepitch.baselines import BASELINES
from edgepitch.errors import EdgepitchError, unknown
from edgepitch.files import PathLike
from edgepitch.schema import between, from_table, interval, one_of
from edgepitch.stored import check_version, read_toml

FORMAT_VERSION = 1

_PLAYED_KINDS = ("synthetic-instruments", "synthetic-tones", "synthetic-plucks", "synthetic-sweeps", "synthetic-turns")
SYNTHETIC_KINDS = ("synthetic-speech", "synthetic-song", *_PLAYED_KINDS, "synthetic-hum")
NOTE_KINDS = ("notes", "named-notes")
RECORDED_KINDS = ("labelled", "dio", "agreed", "resynthesised", "resung", *NOTE_KINDS)
INTERFERENCE = ("hiss", "noise", "talker", "babble", "music", "hum")
_DEFAULT_KINDS = ("synthetic-speech", "synthetic-song", "synthetic-instruments", "synthetic-tones")
#: What ``replay`` mixes in, so that a network keeps the sounds that the recipe's own sources lack.
_REPLAYED: tuple[dict[str, Any], ...] = (
    {"kind": "synthetic-speech", "share": 0.2},
    {"kind": "synthetic-song", "share": 0.15},
    {"kind": "synthetic-instruments", "share": 0.25, "fmin": 27, "fmax": 4200, "clean": 0.2},
    {"kind": "synthetic-plucks", "share": 0.07, "fmin": 27, "fmax": 4200, "clean": 0.5},
    {"kind": "synthetic-tones", "share": 0.2, "fmin": 22, "fmax": 7900, "clean": 0.8},
    {"kind": "synthetic-turns", "share": 0.08, "fmin": 80, "fmax": 500, "clean": 0.5},
    {"kind": "synthetic-sweeps", "share": 0.05, "fmin": 110, "fmax": 3600, "clean": 0.5},
)
#: The defaults of a recipe that has ``fine_tune``.
_FINE_TUNING: dict[str, Any] = {
    "network": "combnet",
    "replay": 0.5,
    "data": {"split": "file", "shares": [0.8, 0.2, 0.0]},
    "augment": {
        "pitch_shift": 2,
        "room": 0.25,
        "microphone": 0.2,
        "edits": 0.5,
        "unpitched": 0.02,
        **{kind: {"chance": 0.15, "snr_db": [0, 25]} for kind in ("hiss", "noise", "music")},
    },
    "optimiser": {"learning_rate": 2e-4, "warmup_steps": 20, "cooldown": 0.5, "clip_norm": 2, "average": 0.98},
    "run": {"steps": 500, "batch": 12, "clip_seconds": 3, "validate_every": 100},
}


@dataclass(frozen=True)
class Source:
    """One kind of target, and its share of the clips."""

    kind: str = one_of(*RECORDED_KINDS, *SYNTHETIC_KINDS, required=True)
    share: float = between(1e-6, 1e6, default=1.0)
    clean: float = between(0, 1, default=0.0)
    folders: List[str] = field(default_factory=list)
    fmin: Optional[float] = between(15, 7000, default=None)
    fmax: Optional[float] = between(20, 8000, default=None)
    extend_voicing: bool = False
    follow_cycles: bool = False

    @property
    def range_hz(self) -> tuple[float, float]:
        """Where the trackers search, or where synthetic instruments and tones lie."""
        any_register = self.kind in (*NOTE_KINDS, *_PLAYED_KINDS)
        low, high = (30.0, 2100.0) if any_register else (60.0, 600.0)
        return self.fmin or low, self.fmax or high

    def __post_init__(self) -> None:
        if self.range_hz[0] >= self.range_hz[1]:
            raise EdgepitchError("A source's range is {:g} to {:g} Hz. Put fmin below fmax.".format(*self.range_hz))
        if (self.kind in RECORDED_KINDS) != bool(self.folders):
            remedy = "Remove its folders." if self.folders else 'Add folders = ["..."].'
            raise EdgepitchError(
                f"A source of kind {self.kind!r} {'takes no' if self.folders else 'needs'} audio. {remedy}"
            )


@dataclass(frozen=True)
class Data:
    split: str = one_of("group", "file")
    shares: Tuple[float, float, float] = (0.7, 0.15, 0.15)
    trackers: List[str] = field(default_factory=lambda: ["dio", "swipe"])
    ptdb_first_label: float = between(-1, 1, default=0.022)

    def __post_init__(self) -> None:
        for name in self.trackers:
            if name not in BASELINES:
                raise unknown("tracker", name, BASELINES)
        if len(set(self.trackers)) < max(2, len(self.trackers)):
            raise EdgepitchError('Agreement takes two or more different trackers. Set trackers = ["dio", "swipe"].')


@dataclass(frozen=True)
class Interference:
    """How often one kind of background is mixed in, and how loud."""

    chance: float = between(0, 1, default=0.0)
    snr_db: Tuple[float, float] = interval(-100, 200, default=(0.0, 20.0))
    folders: List[str] = field(default_factory=list)
    exclude: List[str] = field(default_factory=list)
    remix: float = between(0, 1, default=0.0)


@dataclass(frozen=True)
class Augment:
    """What may happen to a target on its way to the network. Plain numbers are chances."""

    pitch_shift: float = between(0, 24, default=0.0)
    gain_db: Optional[Tuple[float, float]] = interval(-200, 40, default=None)
    room: float = between(0, 1, default=0.0)
    rooms: List[str] = field(default_factory=list)
    distant: float = between(0, 1, default=0.0)
    microphone: float = between(0, 1, default=0.0)
    thin: float = between(0, 1, default=0.0)
    codec: float = between(0, 1, default=0.0)
    bang: float = between(0, 1, default=0.0)
    edits: float = between(0, 1, default=0.0)
    unpitched: float = between(0, 1, default=0.0)
    lone_backing: float = between(0, 1, default=0.0)
    harmony: float = between(0, 1, default=0.0)
    hum_under_low_notes: float = between(0, 1, default=0.0)
    hiss: Interference = Interference()
    noise: Interference = Interference()
    talker: Interference = Interference()
    babble: Interference = Interference()
    music: Interference = Interference()
    hum: Interference = Interference()


@dataclass(frozen=True)
class Corruption:
    """Recorded noises and rooms, applied as MF-PAM's paper applies them."""

    noise: List[str]
    rooms: List[str]
    snrs_db: List[float]
    #: Clean, with noise, with reverberation, and with both.
    shares: Tuple[float, float, float, float] = between(0, 1e6, default=(0.1, 0.27, 0.27, 0.36))

    def __post_init__(self) -> None:
        if not (self.noise and self.rooms and self.snrs_db and any(self.shares)):
            raise EdgepitchError(
                "[corruption] has an empty list, or no share above 0. Fill it in, or remove the table."
            )
        if max(map(abs, self.snrs_db)) > 100:
            raise EdgepitchError(f"corruption.snrs_db is {self.snrs_db}. Keep each between -100 and 100.")


@dataclass(frozen=True)
class Optimiser:
    name: str = one_of("adam", "soap")
    learning_rate: float = between(1e-9, 10, default=2e-4)
    betas: Tuple[float, float] = between(0, 0.999999, default=(0.9, 0.999))
    weight_decay: float = between(0, 10, default=0.0)
    warmup_steps: int = between(0, 10**9, default=0)
    cooldown: float = between(0, 1, default=0.0)
    decay_to: float = between(1e-9, 1, default=1.0)
    clip_norm: Optional[float] = between(1e-9, 1e9, default=None)
    average: float = between(0, 0.999999, default=0.0)
    keep_start: float = between(0, 1, default=0.0)


@dataclass(frozen=True)
class Run:
    """The budget, the size of a batch, and when to validate."""

    steps: int = between(1, 10**10, default=10_000)
    minutes: Optional[float] = between(1e-6, 1e7, default=None)
    batch: int = between(1, 65_536, default=8)
    echo: int = between(1, 100, default=1)
    clip_seconds: float = between(0.2, 60, default=1.0)
    frames_per_clip: Optional[int] = between(1, 10_000, default=None)
    mixed_precision: bool = True
    workers: int = between(0, 256, default=0)
    validate_every: int = between(1, 10**10, default=500)
    validation_batches: int = between(1, 10_000, default=16)
    patience: Optional[int] = between(1, 10**6, default=None)
    least_gain: float = between(0, 1, default=0.0)


@dataclass(frozen=True)
class Recipe:
    """A whole recipe file."""

    network: str
    version: int = between(1, 10**6, default=1)
    seed: int = between(0, 2**32 - 1, default=0)
    stage: int = between(0, 10**6, default=0)
    start_from: Optional[str] = None
    #: The same, with other defaults for the rest of the recipe.
    fine_tune: Optional[str] = None
    #: The share of clips that are synthetic sounds of every kind, beside the sources.
    replay: float = between(0, 0.99, default=0.0)
    #: Turns on the rule that leaves mains hum unvoiced. Weights that start with it keep it.
    drop_hum: bool = False
    settings: Dict[str, Any] = field(default_factory=dict)
    source: List[Source] = field(default_factory=lambda: [Source(kind) for kind in _DEFAULT_KINDS])
    data: Data = Data()
    augment: Augment = Augment()
    corruption: Optional[Corruption] = None
    optimiser: Optimiser = Optimiser()
    run: Run = Run()

    def __post_init__(self) -> None:
        if self.optimiser.keep_start and not self.start_from:
            raise EdgepitchError("optimiser.keep_start needs trained weights to keep. Add start_from, or remove it.")
        if not self.source:
            raise EdgepitchError(
                "The list of sources is empty. Add a [[source]], or remove the key to use synthetic audio."
            )

    @property
    def replayed(self) -> list[Source]:
        """The sources that ``replay`` adds."""
        total = sum(source.share for source in self.source) * self.replay / (1 - self.replay)
        return [Source(**{**entry, "share": total * entry["share"]}) for entry in _REPLAYED] if total else []

    def with_budget(self, steps: int | None, minutes: float | None) -> Recipe:
        given = {key: value for key, value in {"steps": steps, "minutes": minutes}.items() if value is not None}
        kept = {key: value for key, value in dataclasses.asdict(self.run).items() if value is not None}
        return dataclasses.replace(self, run=from_table(Run, {**kept, **given}, "run"))


def load_recipe(path: PathLike) -> Recipe:
    """Read and check a TOML recipe."""
    table = _extended(Path(path))
    try:
        check_version(table.get("version", 1), FORMAT_VERSION)
        return from_table(Recipe, _for_fine_tuning(table) if "fine_tune" in table else table)
    except EdgepitchError as error:
        raise EdgepitchError(f"{path}: {error}") from error


def _extended(path: Path, *extending: Path) -> dict[str, Any]:
    """A recipe's keys, over those of the recipe that it extends."""
    table = read_toml(path, "recipe", "train")
    if (base := table.pop("extends", None)) is None:
        return table
    if not (base and isinstance(base, str)):
        raise EdgepitchError(f'{path}: extends is not a file. Name one beside it, as in extends = "first.toml".')
    if path.resolve() in extending:
        raise EdgepitchError(f"{path} extends itself, directly or through another recipe. Remove one extends.")
    return _over(_extended(path.parent / base, path.resolve(), *extending), table)


def _for_fine_tuning(table: dict[str, Any]) -> dict[str, Any]:
    if "start_from" in table:
        raise EdgepitchError("fine_tune and start_from both name the first weights. Remove one.")
    if not (table["fine_tune"] and isinstance(table["fine_tune"], str)):
        raise EdgepitchError('fine_tune is not a model. Name one, as in fine_tune = "combnet".')
    if "source" not in table:
        raise EdgepitchError("There is nothing to fine-tune on. Add a [[source]] with your recordings.")
    return _over(_FINE_TUNING, {**table, "start_from": table["fine_tune"]})


def _over(defaults: Any, given: Any) -> Any:
    if not (isinstance(defaults, dict) and isinstance(given, dict)):
        return given
    return {**defaults, **{key: _over(defaults.get(key), value) for key, value in given.items()}}
