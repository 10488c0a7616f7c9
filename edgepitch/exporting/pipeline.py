"""The course of one export. Files take their final names only after their checks."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import os
import warnings
from pathlib import Path
from typing import Any, Iterator, NamedTuple

import numpy as np

from edgepitch.backends.native.library import is_built
from edgepitch.backends.tensorrt.building import compile_check
from edgepitch.checkpoints import load_checkpoint
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.exporting import pass_lists
from edgepitch.exporting.checks.known_pitch import check_known_pitch
from edgepitch.exporting.checks.parity import Reference, cents_allowed
from edgepitch.exporting.checks.tensorrt_rules import violations
from edgepitch.exporting.core.execution import torch_scorer
from edgepitch.exporting.core.imported import ImportedNetwork
from edgepitch.exporting.core.ir import Graph
from edgepitch.exporting.core.pass_runner import run_passes
from edgepitch.exporting.core.sample_audio import CALIBRATION_SEED, recorded_audio, synthetic_audio
from edgepitch.exporting.core.shapes import GraphRunError
from edgepitch.exporting.custom.context import context_warnings
from edgepitch.exporting.custom.importing import import_network, opened
from edgepitch.exporting.custom.spec import load_spec
from edgepitch.exporting.importers.tracing import trace
from edgepitch.exporting.kernel_weights import check_weights, kernel_can_run, kernel_weights
from edgepitch.exporting.precision.layers import total_macs
from edgepitch.exporting.precision_search import FORMS, Candidate, PrecisionSearch
from edgepitch.exporting.report import ExportedFile, ExportReport
from edgepitch.exporting.standalone.assembly import check_possible, standalone_model
from edgepitch.exporting.standalone.parity import check_standalone
from edgepitch.files import PathLike, replacing
from edgepitch.model_files.metadata import CHECKPOINT_KEY, EXPORT_KEY, SHARE_KEY
from edgepitch.model_files.names import (
    CPU_INT8,
    STANDALONE,
    WEIGHTS,
    file_of,
    files_of_other_models,
    find_checkpoint,
    other_model_warning,
    stem_and_form,
    stem_for,
)
from edgepitch.model_files.origin import remember
from edgepitch.networks.base import Network
from edgepitch.reporting.progress import Stages
from edgepitch.units import CENTS_ALLOWED

#: A pass over the audio takes about this many multiply-adds, between these numbers of frames.
MACS_PER_PASS = 8e10
FEWEST_FRAMES, MOST_FRAMES = 140, 3000
_RECORDED_SECONDS = 8

_REMEDIES = {
    "standalone": "Export it without --standalone.",
    "fp16": "Leave fp16 out of --precision.",
    "int8": "Use --precision fp32,fp16. For INT8, it may help to calibrate on audio like yours, with --calibration.",
}


class Request(NamedTuple):
    """The arguments of ``edgepitch.export``, which describes them."""

    model: Any
    output: PathLike
    precisions: list[str]
    calibration: PathLike | None
    network: Any
    spec: Any
    key: str | None
    low_rank: bool
    standalone: bool


def run_export(request: Request, stages: Stages) -> ExportReport:
    """Import the network, then make, check and write each file."""
    stages.begin("Loading the network")
    if request.spec is not None:
        return _export_own(request, stages)
    checkpoint = find_checkpoint(request.model)
    network = load_checkpoint(checkpoint, key=request.key)
    if not (network.description.weights.trained or checkpoint.exists()):
        message = f"{checkpoint} names a network, and no checkpoint, so its weights are untrained."
        warnings.warn(message, EdgepitchWarning, stacklevel=3)
    source = ImportedNetwork(fp32_graph(network), torch_scorer(network), network=network)
    # With a key, the file alone no longer says which weights these are.
    origin = {} if request.key else {CHECKPOINT_KEY: remember(checkpoint)}
    return _write_files(source, stem_for(checkpoint), origin, request, stages)


def _export_own(request: Request, stages: Stages) -> ExportReport:
    spec = load_spec(request.spec)
    with opened(request.model, request.network, request.key, spec) as box:
        is_file = isinstance(request.model, (str, os.PathLike))
        stem = spec.name or (stem_for(request.model) if is_file else box.name.lower())
        if is_file and stem_and_form(Path(request.model).resolve())[0] == Path(request.output).resolve() / stem:
            raise EdgepitchError(f"The export could write over {request.model}. Choose another folder with -o.")
        recorded = _recorded_for_checks(request, _RECORDED_SECONDS * spec.sample_rate, spec.sample_rate)
        source = import_network(box, spec, stem, recorded, stages)
        stages.begin("Playing known tones")
        summary, mistakes = check_known_pitch(source.graph)
        mistakes += context_warnings(source.context_cost)
        for mistake in mistakes:
            warnings.warn(f"{box.name}: {mistake}", EdgepitchWarning, stacklevel=4)
        report = _write_files(source._replace(findings=(*source.findings, summary)), stem, {}, request, stages)
    return dataclasses.replace(report, warnings=tuple(mistakes))


def _write_files(
    source: ImportedNetwork, stem: str, origin: dict[str, str], request: Request, stages: Stages
) -> ExportReport:
    graph, description = source.graph, source.graph.description
    if request.standalone:
        check_possible(description)
    stages.begin(f"Running the reference in {source.runner}")
    frames = int(np.clip(MACS_PER_PASS / max(1, total_macs(graph)), FEWEST_FRAMES, MOST_FRAMES))
    length, rate = frames * description.framing.stride, description.framing.sample_rate
    if request.calibration is None:
        audio = synthetic_audio(length, rate, CALIBRATION_SEED)
    else:
        audio = recorded_audio(Path(request.calibration), length, rate)
    reference = Reference(description, source.scores, frames, _recorded_for_checks(request, length, rate))
    search = PrecisionSearch(graph, reference, audio, low_rank=request.low_rank)
    identity = hashlib.sha256(graph.to_model().SerializeToString() + audio.tobytes()).hexdigest()[:32]
    metadata = {EXPORT_KEY: identity, **origin}

    files: dict[str, ExportedFile] = {}
    with _leaving_no_new_folder(Path(request.output)), contextlib.ExitStack() as renames:  # all the files, or none
        for precision in request.precisions:
            made: dict[str, Candidate] = {}
            for form in (*FORMS[precision], *[STANDALONE[precision]] * request.standalone):
                path = file_of(Path(request.output, stem), form)
                stages.begin(f"Making and checking {path.name}")
                temporary = renames.enter_context(replacing(path))
                if form in FORMS[precision]:
                    candidate = made[form] = search.convert(precision, form)
                    remedy = source.advice if precision == "fp32" else _REMEDIES[precision]
                else:
                    candidate, remedy = _wrapped(made[precision], frames), _REMEDIES["standalone"]
                _refuse_if(candidate.faults, path, f"does not match {source.runner}", remedy)
                share = _converted_share(graph, candidate)
                for key, value in {**metadata, SHARE_KEY: f"{share:.4f}"}.items():
                    candidate.model.metadata_props.add(key=key, value=value)
                temporary.write_bytes(candidate.model.SerializeToString())
                files[form] = ExportedFile(
                    path,
                    cents_allowed(description, precision),
                    candidate.agreements,
                    candidate.float_layers,
                    share,
                    None if form == CPU_INT8 else _checked_for_tensorrt(candidate, temporary, path, remedy),
                    candidate.low_rank_layers,
                )
    weights = None
    if kernel_can_run(source.network):
        path = file_of(Path(request.output, stem), WEIGHTS)
        stages.begin(f"Making and checking {path.name}")
        weights = _write_weights(kernel_weights(source.network, metadata), path, reference)
    newest = next(iter(files.values())).path
    if others := files_of_other_models(newest):
        warnings.warn(f"The folder still holds {other_model_warning(others, newest)}", EdgepitchWarning, stacklevel=4)
    found = source.runner, source.findings, source.context_cost
    return ExportReport(description.network, description.weights.trained, files, *found, weights=weights)


def _recorded_for_checks(request: Request, length: int, sample_rate: int) -> np.ndarray | None:
    if request.calibration is None:
        return None
    return recorded_audio(Path(request.calibration), length, sample_rate, for_checks=True)


@contextlib.contextmanager
def _leaving_no_new_folder(output: Path) -> Iterator[None]:
    new = [folder for folder in (output, *output.parents) if not os.path.lexists(folder)]
    try:
        yield
    except BaseException:
        for folder in new:
            with contextlib.suppress(OSError):
                folder.rmdir()
        raise


def _write_weights(content: bytes, path: Path, reference: Reference) -> ExportedFile:
    """Where this machine has no kernel, the file is still written: it checks itself wherever it is opened."""
    with replacing(path) as temporary:
        temporary.write_bytes(content)
        agreements = check_weights(temporary, reference) if is_built() else ()
        faults = [f"{result.fault} ({result.audio})" for result in agreements if result.fault]
        _refuse_if(faults, path, "does not match PyTorch", "The ONNX files are sound, and run without it.")
    return ExportedFile(path, CENTS_ALLOWED["fp32"], agreements, {}, 1.0, None)


def _wrapped(plain: Candidate, frames: int) -> Candidate:
    model = standalone_model(plain.graph)
    parity = check_standalone(model, plain.model, plain.graph.description, frames)
    return plain._replace(model=model, agreements=(parity,))


def fp32_graph(network: Network) -> Graph:
    """The lean FP32 graph that every file starts from."""
    try:
        return run_passes(trace(network), pass_lists.COMMON)
    except GraphRunError as error:
        raise EdgepitchError(
            f"The traced graph of {network.description.network} does not run at every length: {error}. "
            "Keep the number of frames out of Python arithmetic in the network's step."
        ) from error


def write_fp32(network: Network, path: PathLike) -> Path:
    """Write the FP32 file without any of the checks."""
    with replacing(path) as temporary:
        temporary.write_bytes(run_passes(fp32_graph(network), pass_lists.FP32).to_model().SerializeToString())
    return Path(path)


def _checked_for_tensorrt(candidate: Candidate, temporary: Path, path: Path, remedy: str) -> str | None:
    _refuse_if(violations(candidate.model), path, "breaks the rules of TensorRT 8.5", remedy)
    try:
        return compile_check(temporary)
    except EdgepitchError as error:
        raise EdgepitchError(f"{path} was not written, since it does not compile: {error} {remedy}") from error


def _refuse_if(faults: list[str], path: Path, problem: str, remedy: str) -> None:
    if faults:
        raise EdgepitchError(f"{path} was not written, since it {problem}: {'; '.join(faults[:4])}. {remedy}")


def _converted_share(graph: Graph, candidate: Candidate) -> float:
    return total_macs(graph, without=candidate.float_layers) / max(1, total_macs(graph))
