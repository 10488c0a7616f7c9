"""From what ``--model`` names to the files that are timed."""

from __future__ import annotations

import glob
import hashlib
import importlib.util
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Sequence

from edgepitch.errors import EdgepitchError
from edgepitch.exporting import export
from edgepitch.exporting.origin import find_checkpoint
from edgepitch.files import PathLike, cache_folder
from edgepitch.reporting.names import distinct_names
from edgepitch.runtime.model_file import (
    BUNDLED_NETWORK,
    PRECISIONS,
    bundled_model,
    find_model,
    needs_pytorch,
    read_description,
)
from edgepitch.runtime.standalone import is_standalone, standalone_of

EAGER = "pytorch"
#: Names a folder of exports that ``--model`` may pick from, as in the Jetson images.
MODELS_VARIABLE = "EDGEPITCH_MODELS"

_PACKAGE = Path(__file__).parents[1]


@dataclass(frozen=True)
class ModelFile:
    """One row's model."""

    name: str
    path: PathLike
    #: None for a checkpoint, which runs in eager PyTorch.
    precision: str | None
    #: Asked for by itself, rather than as one precision of a model.
    singled_out: bool = False


def model_files(models: Sequence[PathLike], precisions: Sequence[str]) -> list[ModelFile]:
    """Each ONNX file and checkpoint once, under a name of its own."""
    files: dict[str, ModelFile] = {}
    for model in models:
        for file in _files_of(model, precisions):
            files.setdefault(os.path.realpath(file.path), file)
    names = distinct_names({os.fspath(file.path): file.name for file in files.values()})
    return [replace(file, name=names[os.fspath(file.path)]) for file in files.values()]


def fp32_sibling(file: ModelFile) -> ModelFile | None:
    """The FP32 export that lies beside a model's file, if there is one."""
    path = Path(file.path).with_suffix("").with_suffix(".fp32.onnx")
    return ModelFile(f"{file.name.rpartition('.')[0]}.fp32", path, "fp32") if path.is_file() else None


def _files_of(model: PathLike, precisions: Sequence[str]) -> list[ModelFile]:
    path = Path(model)
    if os.fspath(model) == BUNDLED_NETWORK and not path.is_file():
        files = [_onnx(bundled_model(precision)) for precision in precisions]
        # The checkpoint is in a checkout, but not in a wheel.
        copies = (folder / "export" / f"{BUNDLED_NETWORK}.pt" for folder in (_PACKAGE.parent, Path()))
        return files + _eager(next(filter(Path.is_file, copies), None))
    if exports := _exports_at(path) or _exports_at(os.environ.get(MODELS_VARIABLE, "") / path):
        files = [_onnx(file) for file in exports if read_description(file).precision in precisions]
        if not files:
            raise EdgepitchError(f"{model} has no {' or '.join(precisions)} file. Export one, or change --precision.")
        return files + [row for file in files for row in _eager(find_checkpoint(file.path))]
    path = find_model(model)
    if needs_pytorch(path):
        return [*map(_onnx, _cached_export(path, precisions)), *_eager(path)]
    return [replace(_onnx(path), singled_out=True), *_eager(find_checkpoint(path))]


def _onnx(path: Path) -> ModelFile:
    return ModelFile(path.stem, path, read_description(path).precision)


def _eager(checkpoint: PathLike | None) -> list[ModelFile]:
    if checkpoint is None or not importlib.util.find_spec("torch"):
        return []
    return [ModelFile(f"{Path(checkpoint).stem}.{EAGER}", checkpoint, None)]


def _exports_at(path: Path) -> list[Path]:
    """The exports in a folder, or those whose names begin with this one."""
    if path.is_file():
        return []
    stems = glob.escape(str(path)) + (f"{os.sep}*" if path.is_dir() else "")
    found = [Path(file) for precision in PRECISIONS for file in glob.glob(f"{stems}.{precision}.onnx")]
    # Tracking takes a standalone file up by itself, wherever that is faster.
    beside = {standalone_of(file) for file in found if not is_standalone(file)}
    return sorted((file for file in found if file not in beside), key=lambda file: Path(file.stem).stem)


def _cached_export(checkpoint: Path, precisions: Sequence[str]) -> list[Path]:
    # The code is part of the key, since an install from git changes without a change of version.
    sources = sorted(source for stage in ("exporting", "networks") for source in (_PACKAGE / stage).rglob("*.py"))
    key = hashlib.sha256(os.fsencode(checkpoint.name))
    for file in filter(Path.is_file, (checkpoint, *sources)):
        key.update(file.read_bytes())
    folder = cache_folder("exports") / key.hexdigest()[:16]
    paths = {precision: folder / f"{checkpoint.stem}.{precision}.onnx" for precision in precisions}
    if absent := [precision for precision, path in paths.items() if not path.is_file()]:
        export(checkpoint, folder, precision=absent)
    return list(paths.values())
