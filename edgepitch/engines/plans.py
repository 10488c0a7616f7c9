"""What to build for each target, from the files in the project's ``engines`` folder."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from edgepitch import jetson
from edgepitch.errors import EdgepitchError, unknown
from edgepitch.runtime.model_file import bundled_model
from edgepitch.stored import read_stored

FORMAT_VERSION = 1

# A wheel carries a copy of the folder here; a checkout has only the original.
_INSTALLED = Path(__file__).parent / "targets"
_FOLDER = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[2] / "engines"


@dataclass(frozen=True)
class Plan:
    #: File names up to ``.<precision>.onnx``: of a bundled model, or with an absolute path.
    models: tuple[str, ...]
    precisions: tuple[str, ...]
    batch: int
    #: Scratch memory that a layer may use. A Jetson takes it from the system's own.
    workspace_mib: int

    def files(self) -> list[Path]:
        bundled = bundled_model().parent
        return [bundled / f"{model}.{precision}.onnx" for model in self.models for precision in self.precisions]


def load_plan(target: str) -> Plan:
    targets = sorted(path.stem for path in _FOLDER.glob("*.json"))
    if target not in targets:
        raise unknown("build target", target, targets)
    return read_plan(_FOLDER / f"{target}.json")


def plan_for(device: str) -> Plan:
    """The plan for a ``--device``. Where ``auto`` finds no GPU, loading TensorRT will say what is missing."""
    resolved = jetson.resolve_device(device)
    if device == "cpu":
        raise EdgepitchError("The CPU runs ONNX files as they are, and needs no engine. On a GPU, use --device auto.")
    return load_plan(resolved.name if resolved.gpu else "cuda")


def read_plan(path: Path) -> Plan:
    return read_stored(path, "build plan", FORMAT_VERSION, _plan)


def _plan(fields: dict[str, Any]) -> Plan:
    plan = Plan(**fields)
    if not all(isinstance(names, list) and names for names in (plan.models, plan.precisions)):
        raise ValueError("models and precisions must be lists of names")
    if not all(isinstance(number, int) and number > 0 for number in (plan.batch, plan.workspace_mib)):
        raise ValueError("batch and workspace_mib must be whole numbers above 0")
    return replace(plan, models=tuple(plan.models), precisions=tuple(plan.precisions))
