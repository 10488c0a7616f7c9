"""What a model's name stands for, and what an export's files are called. Every command resolves its names here.

A name is the first of these that fits:

- a file, or a Hugging Face folder;
- ``combnet``, the bundled model;
- the stem of an export, as in ``out/tiny``, or a folder that holds one export, here or under ``EDGEPITCH_MODELS``;
- the name of a network, which is then untrained.

The bundled model's name and a stem may end in a precision, as in ``combnet.int8``.
"""

from __future__ import annotations

import os
import warnings
from pathlib import Path

from edgepitch.errors import EdgepitchError, EdgepitchWarning, unknown
from edgepitch.files import PathLike
from edgepitch.model_files.metadata import CHECKPOINT_KEY, EXPORT_KEY, WEIGHTS_SUFFIX, opened, read_metadata
from edgepitch.model_files.origin import CHECKPOINT_SUFFIXES, checkpoint_of

BUNDLED = "combnet"
PRECISIONS = ("fp32", "fp16", "int8")
#: Names a folder of exports, as in the Jetson images.
MODELS_VARIABLE = "EDGEPITCH_MODELS"
#: What Hugging Face's libraries call the weights in a model's folder, in the order that they look.
HUGGING_FACE_FILES = (
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)

STANDALONE = {precision: f"standalone.{precision}" for precision in PRECISIONS}
CPU_INT8, WEIGHTS = "int8-cpu", "weights"
#: The files that an export may have. A stem stands for the first of them that it does have.
FORMS = (*(form for precision in PRECISIONS for form in (precision, STANDALONE[precision])), CPU_INT8, WEIGHTS)

_PACKAGE = Path(__file__).parents[1]
_BUNDLED_STEM = _PACKAGE / "bundled" / BUNDLED


def file_of(stem: Path, form: str) -> Path:
    """Where an export keeps one of the ``FORMS``."""
    return stem.with_name(stem.name + (WEIGHTS_SUFFIX if form == WEIGHTS else f".{form}.onnx"))


def stem_for(source: PathLike) -> str:
    """What the export of a checkpoint, a Hugging Face folder or a user's ONNX file is called."""
    path = Path(source)
    return path.resolve().name if path.is_dir() else path.stem


def stem_and_form(path: Path) -> tuple[Path, str | None]:
    """The reverse of ``file_of``. A file that has been renamed has no form."""
    for form in sorted(FORMS, key=len, reverse=True):
        stem, found, rest = path.name.rpartition(file_of(Path("x"), form).name[1:])
        if stem and found and not rest:
            return path.with_name(stem), form
    return path, None


def sibling(path: Path, form: str) -> Path | None:
    """The file of this form that the same export wrote beside ``path``, if there is one."""
    stem, own_form = stem_and_form(path)
    other, export = file_of(stem, form), read_metadata(path).get(EXPORT_KEY)
    if not (own_form and export and other.is_file()):
        return None
    return other if read_metadata(other).get(EXPORT_KEY) == export else None


def files_of(stem: Path) -> dict[str, Path]:
    """An export's files by form. Any that an earlier export of another model left there are named in a warning."""
    files = {form: file_of(stem, form) for form in FORMS if os.path.isfile(file_of(stem, form))}
    if len(files) < 2 or stem == _BUNDLED_STEM:
        return files
    newest = max(files.values(), key=os.path.getmtime)
    if others := files_of_other_models(newest):
        warnings.warn(f"Left out {other_model_warning(others, newest)}", EdgepitchWarning, stacklevel=2)
    return {form: path for form, path in files.items() if path not in others}


def files_of_other_models(path: Path) -> list[Path]:
    """The files with the same stem that hold other weights."""
    stem, own = stem_and_form(path)[0], read_metadata(path)

    def is_other(file: Path) -> bool:
        theirs = read_metadata(file)
        return not any(theirs.get(key) == own.get(key, "") for key in (EXPORT_KEY, CHECKPOINT_KEY))

    files = (file_of(stem, form) for form in FORMS)
    return [file for file in files if file.is_file() and EXPORT_KEY in own and is_other(file)]


def other_model_warning(others: list[Path], newest: Path) -> str:
    """What to say of ``files_of_other_models``."""
    names = ", ".join(file.name for file in others)
    return f"{names}, from an earlier export of another model than {newest}. Remove them, or export them again."


def bundled_model(precision: str = "fp32") -> Path:
    """The file of the model that comes with edgepitch."""
    if precision not in PRECISIONS:
        raise unknown("precision", precision, PRECISIONS)
    return _installed(file_of(_BUNDLED_STEM, precision))


def bundled_checkpoint() -> Path:
    """The weights that it was exported from. A wheel carries a copy; a checkout has only the original."""
    copy = _BUNDLED_STEM.with_suffix(".pt")
    return copy if copy.is_file() else _installed(_PACKAGE.parent / "export" / copy.name)


def _installed(path: Path) -> Path:
    if not path.is_file():
        raise EdgepitchError(f"The bundled model {path} is missing. Install edgepitch again.")
    return path


def weights_in(folder: Path) -> Path | None:
    """The file of weights in a Hugging Face folder, if it is one."""
    return next((folder / name for name in HUGGING_FACE_FILES if os.path.isfile(folder / name)), None)


def is_bundled(name: PathLike | None) -> bool:
    """Whether a name stands for the bundled model."""
    return find_exports(name)[0] == [_BUNDLED_STEM]


def find_exports(name: PathLike | None) -> tuple[list[Path], str | None]:
    """The stems of the exports that a name stands for, and the precision that it ends in, if any."""
    text = BUNDLED if name is None else os.fspath(name)
    if name is not None and (os.path.isfile(text) or weights_in(Path(text))):
        return [], None
    start, _, ending = text.rpartition(".")
    readings = [(text, None), *[(start, ending)] * (ending in PRECISIONS)]
    for stem, precision in readings:
        if stem == BUNDLED:
            return [_BUNDLED_STEM], precision
    for folder in ("", *filter(None, [os.environ.get(MODELS_VARIABLE)])):
        for stem, precision in readings:
            if stems := _stems_at(Path(folder, stem)):
                return stems, precision
    return [], None


def _stems_at(path: Path) -> list[Path]:
    if path.name and any(os.path.isfile(file_of(path, form)) for form in FORMS):
        return [path]
    files = filter(os.path.isfile, path.glob("*")) if os.path.isdir(path) else ()
    return sorted({stem for stem, form in map(stem_and_form, files) if form})


def _one_export(name: PathLike | None) -> tuple[Path | None, str | None]:
    stems, precision = find_exports(name)
    if len(stems) > 1:
        raise EdgepitchError(f"{name} holds {len(stems)} exports. Name one of them: {', '.join(map(str, stems))}.")
    return next(iter(stems), None), precision


def find_model(name: PathLike | None, preferred: str = "fp32") -> Path:
    """The file to run: of an export, the ``preferred`` form if it has that. Otherwise, as ``find_checkpoint``."""
    stem, precision = _one_export(name)
    if stem is None:
        return find_checkpoint(name)
    if stem == _BUNDLED_STEM:
        return bundled_model(precision) if precision else _installed(file_of(stem, preferred))
    files = files_of(stem)
    for form in (precision, STANDALONE[precision]) if precision else (preferred, *FORMS):
        if form in files:
            return files[form]
    raise EdgepitchError(f"{stem} has no {precision} file, only {', '.join(files)}. Export it in that precision.")


def find_checkpoint(name: PathLike | None) -> Path:
    """The weights to load in PyTorch. A name that stands for nothing on disk comes back as it is."""
    stem, _ = _one_export(name)
    if stem == _BUNDLED_STEM or name is None:
        return bundled_checkpoint()
    if stem and (checkpoint := checkpoint_of(next(iter(files_of(stem).values())), stem)):
        return checkpoint
    return Path(name)


def needs_pytorch(path: Path) -> bool:
    """Whether what ``find_model`` gave is a checkpoint, or the bare name of a network."""
    if not os.path.isfile(path):
        return bool(weights_in(path)) or not (path.suffix or len(path.parts) != 1 or os.path.isdir(path))
    if path.suffix.lower() in (*CHECKPOINT_SUFFIXES, ".safetensors") or path.name in HUGGING_FACE_FILES:
        return True
    with opened(path) as file:
        return file.read(2) in (b"PK", b"\x80\x02")  # a zip archive, a pickle
