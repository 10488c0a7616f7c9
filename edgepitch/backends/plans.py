"""What to build for each target, from the files in the project's ``engines`` folder."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from edgepitch import jetson
from edgepitch.errors import EdgepitchError, unknown
from edgepitch.inference.profiles import MAX_BATCH
from edgepitch.model_files.names import PRECISIONS, bundled_model, file_of
from edgepitch.schema import between, from_table, sized
from edgepitch.stored import read_stored

FORMAT_VERSION = 1

# A wheel carries a copy of the folder here; a checkout has only the original.
_INSTALLED = Path(__file__).parent / "engines"
_FOLDER = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[2] / "engines"


@dataclass(frozen=True)
class Plan:
    """The engines to build for one device."""

    #: File names up to ``.<precision>.onnx``: of a bundled model, or with an absolute path.
    models: tuple[str, ...] = sized(1, 1000)
    precisions: tuple[str, ...] = sized(1, len(PRECISIONS))
    batch: int = between(1, MAX_BATCH)
    #: Scratch memory that a layer may use. A Jetson takes it from the system's own.
    workspace_mib: int = between(1, 2**20)

    def __post_init__(self) -> None:
        for precision in self.precisions:
            if precision not in PRECISIONS:
                raise unknown("entry in precisions", precision[:80], PRECISIONS)

    def files(self) -> list[Path]:
        """The ONNX files."""
        bundled = bundled_model().parent
        return [file_of(bundled / model, precision) for model in self.models for precision in self.precisions]


def load_plan(target: str) -> Plan:
    """The plan for a target such as ``orin-nx``."""
    targets = [name for name in jetson.DEVICES if name not in ("auto", "cpu")]
    if target not in targets:
        raise unknown("build target", target, targets)
    own = _FOLDER / f"{target}.json"
    return read_plan(own if own.is_file() else _FOLDER / "cuda.json")


def plan_for(device: str) -> Plan:
    """The plan for a ``--device``. Where ``auto`` finds no GPU, loading TensorRT will say what is missing."""
    resolved = jetson.resolve_device(device)
    if device == "cpu":
        raise EdgepitchError("The CPU runs ONNX files as they are, and needs no engine. On a GPU, use --device auto.")
    return load_plan(resolved.name if resolved.gpu else "cuda")


def read_plan(path: Path) -> Plan:
    """A plan's file, checked."""
    return read_stored(path, "build plan", FORMAT_VERSION, lambda fields: from_table(Plan, fields))
