"""The course of one export. Files take their final names only after their checks."""

from __future__ import annotations

import contextlib
import hashlib
import os
from pathlib import Path

import numpy as np

from edgepitch.checkpoints import load_checkpoint
from edgepitch.engines import compile_check
from edgepitch.errors import EdgepitchError
from edgepitch.exporting import pass_lists
from edgepitch.exporting.checks.parity import Reference, cents_allowed
from edgepitch.exporting.checks.tensorrt_rules import violations
from edgepitch.exporting.core.ir import Graph
from edgepitch.exporting.core.pass_runner import run_passes
from edgepitch.exporting.core.sample_audio import CALIBRATION_SEED, recorded_audio, synthetic_audio
from edgepitch.exporting.importers.tracing import trace
from edgepitch.exporting.origin import CHECKPOINT_KEY, remember
from edgepitch.exporting.precision.layers import total_macs
from edgepitch.exporting.precision_search import CPU_FORM, FORMS, Candidate, PrecisionSearch
from edgepitch.exporting.report import ExportedFile, ExportReport
from edgepitch.files import PathLike, replacing
from edgepitch.networks.base import Network
from edgepitch.reporting.progress import progress
from edgepitch.runtime.cpu.onnx_runtime import EXPORT_KEY

#: A pass over the audio takes about this many multiply-adds, between these numbers of frames.
MACS_PER_PASS = 8e10
FEWEST_FRAMES, MOST_FRAMES = 140, 3000


def run_export(
    checkpoint: PathLike, output: PathLike, precisions: list[str], calibration: PathLike | None
) -> ExportReport:
    network = load_checkpoint(checkpoint)
    description, graph = network.description, fp32_graph(network)
    frames = int(np.clip(MACS_PER_PASS / max(1, total_macs(graph)), FEWEST_FRAMES, MOST_FRAMES))
    length, rate = frames * description.framing.stride, description.framing.sample_rate
    if calibration is None:
        audio = synthetic_audio(length, rate, CALIBRATION_SEED)
    else:
        audio = recorded_audio(Path(calibration), length, rate)
    search = PrecisionSearch(graph, Reference(network, frames), audio)
    identity = hashlib.sha256(graph.to_model().SerializeToString() + audio.tobytes()).hexdigest()[:32]
    metadata = {EXPORT_KEY: identity, CHECKPOINT_KEY: remember(checkpoint)}

    files: dict[str, ExportedFile] = {}
    for precision in progress(precisions, "Exporting"):
        # The two INT8 files appear together or not at all.
        with contextlib.ExitStack() as renames:
            for form in FORMS[precision]:
                path = Path(output) / f"{Path(os.fspath(checkpoint)).stem}.{form}.onnx"
                temporary = renames.enter_context(replacing(path))
                candidate = search.convert(precision, form)
                _refuse_if(candidate.faults, path, "does not match PyTorch", precision)
                for key, value in metadata.items():
                    candidate.model.metadata_props.add(key=key, value=value)
                temporary.write_bytes(candidate.model.SerializeToString())
                files[form] = ExportedFile(
                    path,
                    cents_allowed(description, precision),
                    candidate.agreements,
                    candidate.float_layers,
                    _converted_share(graph, candidate),
                    None if form == CPU_FORM else _checked_for_tensorrt(candidate, temporary, path, precision),
                    candidate.low_rank_layers,
                )
    return ExportReport(description.network, description.weights.trained, files)


def fp32_graph(network: Network) -> Graph:
    """The lean FP32 graph that every file starts from."""
    return run_passes(trace(network), pass_lists.COMMON)


def write_fp32(network: Network, path: PathLike) -> Path:
    """Write the FP32 file without any of the checks."""
    with replacing(path) as temporary:
        temporary.write_bytes(run_passes(fp32_graph(network), pass_lists.FP32).to_model().SerializeToString())
    return Path(path)


def _checked_for_tensorrt(candidate: Candidate, temporary: Path, path: Path, precision: str) -> str | None:
    _refuse_if(violations(candidate.model), path, "breaks the rules of TensorRT 8.5", precision)
    try:
        return compile_check(temporary)
    except EdgepitchError as error:
        raise _refusal(path, f"does not compile: {error}", precision) from error


def _refuse_if(faults: list[str], path: Path, problem: str, precision: str) -> None:
    if faults:
        raise _refusal(path, f"{problem}: {'; '.join(faults[:4])}.", precision)


def _refusal(path: Path, problem: str, precision: str) -> EdgepitchError:
    remedies = {
        "fp32": "Rewrite the operation at fault in the network's step, or move it into the front end.",
        "fp16": "Leave fp16 out of --precision, or name the module at fault in the network's fp32_modules.",
        "int8": "Calibrate on audio like yours with --calibration, train for longer, or use --precision fp32,fp16.",
    }
    return EdgepitchError(f"{path} was not written, since it {problem} {remedies[precision]}")


def _converted_share(graph: Graph, candidate: Candidate) -> float:
    return total_macs(graph, without=candidate.float_layers) / max(1, total_macs(graph))
