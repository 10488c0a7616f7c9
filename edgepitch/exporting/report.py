"""What an export found. Printing a report gives the command's table."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from edgepitch.model_files.names import CPU_INT8, WEIGHTS


@dataclass(frozen=True)
class Parity:
    """One file against its network on one recording."""

    audio: str
    frames: int
    confident_frames: int
    #: The share of confident frames within the tolerance, and their error's 98th percentile. None if too few.
    within: float | None
    error_cents: float | None
    voicing_flips: int
    #: The scores' RMS error, over their standard deviation.
    score_error: float
    fault: str | None


Agreement = Parity  # its name in the first release's pickles


@dataclass(frozen=True)
class ExportedFile:
    """One file that was written, and how it fared in the checks."""

    path: Path
    tolerance_cents: float
    agreements: tuple[Parity, ...]
    #: Layers left in FP32, each with its reason.
    float_layers: dict[str, str]
    #: The share of multiply-adds at the file's precision.
    converted_share: float
    #: The TensorRT that compiled it. None if none is installed, and for the CPU's form.
    compiled_by: str | None
    #: Layers that are approximated by two thin products. Only the CPU's form has any.
    low_rank_layers: tuple[str, ...] = ()


@dataclass(frozen=True)
class ExportReport:
    """The files of one export. Printing it gives the command's table."""

    network: str
    trained: bool
    #: By form: "fp32", "fp16", "int8" and "int8-cpu", and "standalone.fp32" and so on.
    files: dict[str, ExportedFile]
    #: What the files were compared with: "PyTorch", or the ONNX file that they were made from.
    reference: str = "PyTorch"
    #: For a user's own network: what running it showed; what a chosen context costs against the whole clip at once;
    #: and each probable mistake in the spec.
    findings: tuple[str, ...] = ()
    context_cost: Parity | None = None
    warnings: tuple[str, ...] = ()
    #: The native kernel's file, for a network that it can run. It is not ONNX, and so is not among ``files``.
    weights: ExportedFile | None = None

    @property
    def paths(self) -> dict[str, Path]:
        return {form: file.path for form, file in self.files.items()}

    def __str__(self) -> str:
        title = f"{self.network} against {self.reference}"
        if not self.trained:
            title += " (untrained weights: raw scores are compared, and their pitch means nothing)"
        notes = (line for form, file in self._all_files() for line in _notes(form, file))
        found = ["", "Found by running it:", *(f"  {line}" for line in self.findings)] if self.findings else []
        mistakes = (line for warning in self.warnings for line in ("", f"Check the spec. {warning}"))
        return "\n".join([title, "", *self._table(), "", *notes, *found, *mistakes])

    def _all_files(self) -> list[tuple[str, ExportedFile]]:
        return [*self.files.items(), *([(WEIGHTS, self.weights)] if self.weights else [])]

    def _table(self) -> list[str]:
        rows = [
            ("file", "audio", "frames", "confident", "limit", "within", "cents p98", "voicing flips", "score error")
        ]
        rows += [
            (
                form,
                result.audio,
                str(result.frames),
                str(result.confident_frames),
                f"{file.tolerance_cents:g} c",
                "-" if result.within is None else f"{result.within:.1%}",
                "-" if result.error_cents is None else f"{result.error_cents:.2f}",
                str(result.voicing_flips),
                f"{result.score_error:.3%}",
            )
            for form, file in self._all_files()
            for result in file.agreements
        ]
        widths = [max(map(len, column)) for column in zip(*rows)]
        aligns = "<<>>>>>>>"
        return ["  ".join(f"{cell:{align}{width}}" for cell, align, width in zip(row, aligns, widths)) for row in rows]


def _notes(form: str, file: ExportedFile) -> list[str]:
    if form == WEIGHTS:
        target = "for the native kernel" + ("" if file.agreements else "; not run, as no kernel was built here")
    elif form == CPU_INT8:
        target = "for ONNX Runtime, which takes it in place of the int8 file"
    elif file.compiled_by:
        target = f"meets TensorRT 8.5's rules, compiled by {file.compiled_by}"
    else:
        target = "meets TensorRT 8.5's rules; not compiled, as no TensorRT can run here"
    lines = [f"{file.path}: {target}"]
    if form.startswith("standalone"):  # its layers are those of the file that it wraps
        return lines
    if file.float_layers:
        lines.append(f"  {file.converted_share:.1%} of its multiply-adds are {form[:4].upper()}. Left in FP32:")
    for reason in dict.fromkeys(file.float_layers.values()):
        layers = ", ".join(layer for layer, why in file.float_layers.items() if why == reason)
        lines.append(f"  - {layers}: {reason}")
    if file.low_rank_layers:
        lines.append(f"  Reduced in rank: {', '.join(file.low_rank_layers)}")
    return lines
