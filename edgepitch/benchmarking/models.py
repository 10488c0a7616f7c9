"""From what ``--model`` names to the files that are timed."""

from __future__ import annotations

import hashlib
import importlib.util
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Sequence

from edgepitch.backends.native.library import is_built
from edgepitch.backends.native.runner import weights_for
from edgepitch.errors import EdgepitchError
from edgepitch.exporting import export
from edgepitch.files import PathLike, cache_folder
from edgepitch.model_files import names
from edgepitch.model_files.metadata import is_weights, read_description
from edgepitch.model_files.origin import checkpoint_of
from edgepitch.reporting.names import distinct_names

EAGER, NATIVE = "pytorch", "native"

_PACKAGE = Path(__file__).parents[1]


@dataclass(frozen=True)
class ModelFile:
    """One row's model."""

    name: str
    path: PathLike
    #: That of an ONNX file. None for a checkpoint and for the kernel's weights.
    precision: str | None
    #: What runs it on the CPU.
    backend: str = "cpu"
    #: Asked for by itself, rather than as one precision of a model.
    singled_out: bool = False


def model_files(models: Sequence[PathLike], precisions: Sequence[str]) -> list[ModelFile]:
    """Each file and checkpoint once, under a name of its own."""
    files: dict[str, ModelFile] = {}
    for model in models:
        for file in _files_of(model, precisions):
            files.setdefault(os.path.realpath(file.path), file)
    distinct = distinct_names({os.fspath(file.path): file.name for file in files.values()})
    return [replace(file, name=distinct[os.fspath(file.path)]) for file in files.values()]


def fp32_sibling(file: ModelFile) -> ModelFile | None:
    """The FP32 file of the same model, if there is one."""
    stem, form = names.stem_and_form(Path(file.path))
    path = names.file_of(stem, names.STANDALONE["fp32"] if form in names.STANDALONE.values() else "fp32")
    if not (form and path.is_file()) or path in names.files_of_other_models(Path(file.path)):
        return None
    return ModelFile(f"{file.name.rpartition('.')[0]}.fp32", path, "fp32")


def _files_of(model: PathLike, precisions: Sequence[str]) -> list[ModelFile]:
    stems, precision = names.find_exports(model)
    if stems and not precision:
        paths = [path for stem in stems for path in _exported(stem, precisions)]
        if not paths:
            raise EdgepitchError(f"{model} has no {' or '.join(precisions)} file. Export one, or change --precision.")
        return [*map(_onnx, paths), *_native(paths), *(row for path in paths for row in _eager_of(path))]
    path = names.find_model(model)
    if names.needs_pytorch(path):
        paths = _cached_export(path, precisions)
        return [*map(_onnx, paths), *_native(paths), *_eager(path)]
    if is_weights(path):
        return [_kernel(path), *_eager_of(path)]
    return [replace(_onnx(path), singled_out=True), *_eager_of(path)]


def _exported(stem: Path, precisions: Sequence[str]) -> list[Path]:
    """Tracking takes a standalone file up by itself, wherever that is faster."""
    files = names.files_of(stem)
    found = (files.get(precision) or files.get(names.STANDALONE[precision]) for precision in precisions)
    return list(filter(None, found))


def _onnx(path: Path) -> ModelFile:
    return ModelFile(path.stem, path, read_description(path).precision)


def _native(paths: Sequence[Path]) -> list[ModelFile]:
    return list(map(_kernel, filter(None, map(weights_for, paths)))) if is_built() else []


def _kernel(weights: Path) -> ModelFile:
    return ModelFile(f"{weights.stem}.{NATIVE}", weights, None, NATIVE)


def _eager_of(path: Path) -> list[ModelFile]:
    stem = names.stem_and_form(path)[0]
    is_bundled = stem.parent == names.bundled_model().parent
    return _eager(names.bundled_checkpoint() if is_bundled else checkpoint_of(path, stem))


def _eager(checkpoint: Path | None) -> list[ModelFile]:
    if checkpoint is None or not importlib.util.find_spec("torch"):
        return []
    return [ModelFile(f"{checkpoint.stem}.{EAGER}", checkpoint, None, EAGER)]


def _cached_export(checkpoint: Path, precisions: Sequence[str]) -> list[Path]:
    # The code is part of the key, since an install from git changes without a change of version.
    sources = sorted(source for stage in ("exporting", "networks") for source in (_PACKAGE / stage).rglob("*.py"))
    weights = sorted(checkpoint.iterdir()) if checkpoint.is_dir() else [checkpoint]
    key = hashlib.sha256(os.fsencode(checkpoint.name))
    for file in filter(Path.is_file, (*weights, *sources)):
        key.update(file.read_bytes())
    stem = cache_folder("exports") / key.hexdigest()[:16] / names.stem_for(checkpoint)
    paths = {precision: names.file_of(stem, precision) for precision in precisions}
    if absent := [precision for precision, path in paths.items() if not path.is_file()]:
        export(checkpoint, stem.parent, precision=absent)
    return list(paths.values())
