"""What an ONNX file, or the kernel's file of weights, says about itself."""

from __future__ import annotations

import io
from pathlib import Path
from typing import BinaryIO

from edgepitch.description import METADATA_KEY, ModelDescription
from edgepitch.errors import EdgepitchError
from edgepitch.files import PathLike
from edgepitch.model_files.graph_shapes import check_shapes
from edgepitch.model_files.onnx_wire import Entry, Model, fields
from edgepitch.model_files.weights_file import MAGIC, read_texts

WEIGHTS_SUFFIX = ".weights"
MAX_MODEL_BYTES = 1 << 30
#: Files written by one export carry the same value under this key.
EXPORT_KEY = "edgepitch.export"
#: Holds the checkpoint's SHA-256, or the name of a network that was exported without one.
CHECKPOINT_KEY = "edgepitch.checkpoint"
#: Holds the share of the multiply-adds that are at the file's own precision.
SHARE_KEY = "edgepitch.converted_share"


def read_metadata(model: PathLike) -> dict[str, str]:
    """The file's texts, by key."""
    path = Path(model)
    metadata = {}
    with opened(path) as file:
        if is_weights(path):
            return read_texts(file, path)
        try:
            for number, length in fields(file):
                if number == Model.METADATA:
                    entry = io.BytesIO(file.read(length))
                    texts = {field: entry.read(size).decode() for field, size in fields(entry)}
                    metadata[texts.get(Entry.KEY, "")] = texts.get(Entry.VALUE, "")
        except ValueError as error:
            raise EdgepitchError(
                f"{path} is not an ONNX file, or is cut short. Give a file that `edgepitch export` wrote."
            ) from error
    return metadata


def read_description(model: PathLike) -> ModelDescription:
    """The description that an exported file carries."""
    path, metadata = Path(model), read_metadata(model)
    if METADATA_KEY not in metadata:
        raise EdgepitchError(
            f"{model} is not an edgepitch model: it carries no description. "
            "Give a file that `edgepitch export` wrote from a checkpoint."
        )
    description = ModelDescription.from_json(metadata[METADATA_KEY])
    if not is_weights(path):
        with opened(path) as file:
            check_shapes(file, description)
    return description


def is_weights(path: Path) -> bool:
    """Whether this is the kernel's file, or is named as one."""
    with opened(path) as file:
        return path.suffix.lower() == WEIGHTS_SUFFIX or file.read(len(MAGIC)) == MAGIC


def opened(path: Path) -> BinaryIO:
    """A model's file, or the reason that it cannot be read."""
    try:
        if path.stat().st_size > MAX_MODEL_BYTES:
            raise EdgepitchError(f"{path} is over the limit of 1 GiB for a model. Check that it is the right file.")
        return path.open("rb")
    except OSError as error:
        raise EdgepitchError(
            f"Cannot read the model {path}: {error.strerror}. Give a file that `edgepitch export` wrote, its stem or "
            "its folder, or no model for the bundled one."
        ) from error
