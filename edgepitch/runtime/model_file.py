"""Finding model files, and reading what an ONNX file says about itself without the onnx package."""

from __future__ import annotations

import io
import os
import re
from pathlib import Path
from typing import BinaryIO

from edgepitch.description import METADATA_KEY, ModelDescription
from edgepitch.errors import EdgepitchError, unknown
from edgepitch.files import PathLike
from edgepitch.runtime.graph_shapes import check_shapes
from edgepitch.runtime.native.weights_file import MAGIC, read_texts
from edgepitch.runtime.protobuf import fields

BUNDLED_NETWORK = "combnet"
PRECISIONS = ("fp32", "fp16", "int8")
WEIGHTS_SUFFIX = ".weights"
MAX_MODEL_BYTES = 1 << 30
#: Files written by one export carry the same value under this metadata key.
EXPORT_KEY = "edgepitch.export"

_METADATA_PROPS, _KEY, _VALUE = 14, 1, 2  # field numbers in onnx.proto
_CHECKPOINT_SUFFIXES = (".pt", ".pth", ".ckpt", ".safetensors")
_CHECKPOINT_OPENINGS = (b"PK", b"\x80\x02")  # a zip archive, a pickle


def bundled_model(precision: str = "fp32") -> Path:
    """The file of the model that comes with edgepitch."""
    if precision not in PRECISIONS:
        raise unknown("precision", precision, PRECISIONS)
    path = Path(__file__).parents[1] / "bundled" / f"{BUNDLED_NETWORK}.{precision}.onnx"
    if not path.is_file():
        raise EdgepitchError(f"The bundled model {path} is missing. Install edgepitch again.")
    return path


def find_model(model: PathLike | None) -> Path:
    """A file as it is given, or the bundled one that ``None``, ``combnet`` or ``combnet.int8`` stands for."""
    if model is None:
        return bundled_model()
    path = Path(model)
    network, _, precision = str(path).partition(".")
    if network == BUNDLED_NETWORK and precision in ("", *PRECISIONS) and not path.is_file():
        return bundled_model(precision) if precision else bundled_model()
    return path


def needs_pytorch(path: Path) -> bool:
    """Whether this is a checkpoint, or the bare name of a network."""
    if not path.is_file():
        return not path.suffix and len(path.parts) == 1 and not path.is_dir()
    with _opened(path) as file:
        return path.suffix in _CHECKPOINT_SUFFIXES or file.read(2) in _CHECKPOINT_OPENINGS


def read_metadata(onnx_path: PathLike) -> dict[str, str]:
    """The metadata of an ONNX file, or of the kernel's weights, by key."""
    path = Path(onnx_path)
    metadata = {}
    with _opened(path) as file:
        if is_weights(path):
            return read_texts(file, path)
        try:
            for number, length in fields(file):
                if number == _METADATA_PROPS:
                    entry = io.BytesIO(file.read(length))
                    texts = {field: entry.read(size).decode() for field, size in fields(entry)}
                    metadata[texts.get(_KEY, "")] = texts.get(_VALUE, "")
        except ValueError as error:
            raise EdgepitchError(
                f"{path} is not an ONNX file, or is cut short. Give a file that `edgepitch export` wrote."
            ) from error
    return metadata


def read_description(onnx_path: PathLike) -> ModelDescription:
    """The description that an exported file carries."""
    metadata = read_metadata(onnx_path)
    if METADATA_KEY not in metadata:
        raise EdgepitchError(
            f"{onnx_path} is not an edgepitch model: it carries no description. "
            "Give a file that `edgepitch export` wrote from a checkpoint."
        )
    description = ModelDescription.from_json(metadata[METADATA_KEY])
    if not is_weights(Path(onnx_path)):
        with _opened(Path(onnx_path)) as file:
            check_shapes(file, description)
    return description


def is_weights(path: Path) -> bool:
    """Whether this is the kernel's file, or is named as one."""
    with _opened(path) as file:
        return path.suffix == WEIGHTS_SUFFIX or file.read(len(MAGIC)) == MAGIC


def weights_of(path: Path) -> Path | None:
    """The file itself if it is the kernel's; else the weights that the same export wrote beside an FP32 file."""
    if is_weights(path):
        return path
    stem, precision, _ = path.name.rpartition(".fp32.onnx")
    weights = path.with_name(re.sub(r"\.standalone$", "", stem) + WEIGHTS_SUFFIX)
    if not (precision and weights.is_file()):
        return None
    return weights if read_metadata(weights).get(EXPORT_KEY, "") == read_metadata(path).get(EXPORT_KEY) else None


def _opened(path: Path) -> BinaryIO:
    try:
        if path.stat().st_size > MAX_MODEL_BYTES:
            raise EdgepitchError(f"{path} is over the limit of 1 GiB for a model. Check that it is the right file.")
        return path.open("rb")
    except OSError as error:
        exported = Path(f"{path}.fp32.onnx")
        example = f" such as {exported}," if os.path.isfile(exported) else ""
        raise EdgepitchError(
            f"Cannot read the model {path}: {error.strerror}. Give a file that `edgepitch export` wrote,{example} "
            "or no model for the bundled one."
        ) from error
