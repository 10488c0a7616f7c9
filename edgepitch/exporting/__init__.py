"""From a checkpoint, a PyTorch module or an ONNX file to verified ONNX files."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Mapping, Sequence

from edgepitch.description import METADATA_KEY
from edgepitch.errors import EdgepitchError, require, unknown
from edgepitch.exporting.report import ExportReport
from edgepitch.files import PathLike
from edgepitch.model_files.metadata import read_metadata
from edgepitch.model_files.names import PRECISIONS
from edgepitch.reporting.progress import Stages

if TYPE_CHECKING:
    from torch import nn

__all__ = ["export"]

ALL_PRECISIONS = ",".join(PRECISIONS)


def export(
    checkpoint: PathLike | nn.Module | None = None,
    output: PathLike = ".",
    *,
    precision: str | Sequence[str] = ALL_PRECISIONS,
    calibration: PathLike | None = None,
    network: str | nn.Module | None = None,
    spec: PathLike | Mapping[str, Any] | None = None,
    key: str | None = None,
    low_rank: bool = True,
    standalone: bool = False,
) -> ExportReport:
    """Write ``output/<stem>.<precision>.onnx`` for each precision, once it has passed every check.

    Args:
        checkpoint: A checkpoint, "combnet" for the bundled model, or another network's name for untrained weights.
            With ``spec``, also a PyTorch module or an ONNX file of your own.
        output: The folder for the files.
        precision: A list, or names parted by commas.
        calibration: A folder or file of audio like that to be tracked. By default, audio is synthesised.
        network: Your own module to load ``checkpoint`` into, or "file.py:Name" for a class or function that makes it.
            With no checkpoint, the module keeps the weights that it has.
        spec: What your own network takes and gives, as a dict or a TOML file's path.
        key: Which set of weights to take, where the checkpoint holds several.
        low_rank: Let the CPU's INT8 file approximate wide layers by thin ones, where it still passes the checks.
        standalone: Also write ``<stem>.standalone.<precision>.onnx``, which goes from audio to pitch by itself.

    The report's ``paths`` maps each precision to its file, and printing the report gives a table of the checks.
    """
    precisions = parse_precisions(precision)
    with Stages() as stages:
        stages.begin("Importing PyTorch")
        module_type = require("torch", "export").nn.Module
        require("onnx", "export")
        _check_sources(checkpoint, network, spec, key, module_type)
        from edgepitch.exporting.pipeline import Request, run_export

        request = Request(checkpoint, output, precisions, calibration, network, spec, key, low_rank, standalone)
        return run_export(request, stages)


def _check_sources(checkpoint: Any, network: Any, spec: Any, key: str | None, module_type: type) -> None:
    is_file, is_module = isinstance(checkpoint, (str, os.PathLike)), isinstance(checkpoint, module_type)
    is_onnx = is_file and Path(checkpoint).suffix.lower() == ".onnx"
    if checkpoint is None and network is None:
        raise EdgepitchError("There is nothing to export. Give a checkpoint, an ONNX file or --network.")
    if not (is_file or is_module or checkpoint is None):
        raise EdgepitchError(
            f"Cannot export {type(checkpoint).__name__}. Give a path, or an instance of torch.nn.Module."
        )
    if not (network is None or isinstance(network, (str, module_type))):
        raise EdgepitchError(f'network cannot be {type(network).__name__}. Give a torch.nn.Module, or "file.py:Name".')
    if network is not None and (is_module or is_onnx):
        raise EdgepitchError("A module or an ONNX file is a network already. Leave out --network.")
    if key is not None and (is_onnx or not is_file):
        raise EdgepitchError("--key chooses among the weights in a checkpoint, and none is given. Leave it out.")
    if is_onnx and spec is None and Path(checkpoint).is_file() and METADATA_KEY in read_metadata(checkpoint):
        raise EdgepitchError(f"{checkpoint} is an export already. For other files, export what it was made from again.")
    is_own = is_module or is_onnx or network is not None
    if is_own and spec is None:
        raise EdgepitchError(
            "A network of your own needs a spec, which gives its sample_rate, hop, input and output. "
            "Add --spec mine.toml, as docs/own-model.md shows."
        )
    if spec is not None and not is_own:
        raise EdgepitchError(
            f"A spec describes a network of your own, and {checkpoint} holds only weights. "
            "Add --network mine.py:Net, or leave out --spec for a network that edgepitch has."
        )


def parse_precisions(wanted: str | Sequence[str]) -> list[str]:
    """The precisions named in a list or between commas, each once and in the usual order."""
    names = [str(name).strip().lower() for name in (wanted.split(",") if isinstance(wanted, str) else wanted)]
    if not names:
        raise EdgepitchError(f"No precision was asked for. Choose from: {', '.join(PRECISIONS)}.")
    for name in names:
        if name not in PRECISIONS:
            raise unknown("precision", name, PRECISIONS)
    return [name for name in PRECISIONS if name in names]
