"""The GPU's rows of a benchmark. One that fails costs no other, and if they all do, FP32 is tried in their place."""

from __future__ import annotations

import functools
import os
import shlex
import warnings
from typing import Callable, Optional, Sequence

from edgepitch.backends.backend import Use
from edgepitch.backends.build import build_for
from edgepitch.benchmarking.models import ModelFile, fp32_sibling
from edgepitch.benchmarking.results import EngineCheck, Result
from edgepitch.errors import EdgepitchError, EdgepitchWarning

#: Times a file on a back end.
Measure = Callable[[ModelFile, str, Optional[EngineCheck]], Result]


class GpuRows:
    """Making one builds the engines of those ``files`` that have one of the ``precisions``, or were named alone."""

    def __init__(
        self,
        files: Sequence[ModelFile],
        precisions: Sequence[str],
        *,
        backend: str,
        device: str,
        batch: int,
        streams: int | None,
    ) -> None:
        self._backend, self._device, self._batch, self._streams = backend, device, batch, streams
        self._wanted = [file for file in files if file.singled_out or file.precision in precisions]
        if not self._wanted:
            raise EdgepitchError(
                f"No model has a {' or '.join(precisions)} file for the GPU. Set --precision to its own."
            )
        self._engines: dict[ModelFile, EngineCheck] = {}
        self._failures: dict[ModelFile, str] = {}
        for file in self._wanted:
            self._build(file)

    def rows(self, measure: Measure) -> list[Callable[[], Result | None]]:
        """The measurements, to be made in this order."""
        siblings = (fp32_sibling(file) for file in self._wanted)
        tried = {os.path.realpath(file.path) for file in self._wanted}
        fallbacks = dict.fromkeys(file for file in siblings if file and os.path.realpath(file.path) not in tried)
        return [
            *(functools.partial(self._row, measure, file) for file in self._wanted),
            *(functools.partial(self._fallback_row, measure, file) for file in fallbacks),
        ]

    @property
    def all_failed(self) -> bool:
        """Whether none of the rows that were asked for could be had."""
        return all(file in self._failures for file in self._wanted)

    def missing(self) -> dict[str, str]:
        """For each row that failed, the command that shows why."""
        return {f"{file.name}.{self._backend}": self._command(file) for file in self._failures}

    def reasons(self) -> str:
        """A line for each different failure, with the rows that it cost."""
        lines = []
        for reason in dict.fromkeys(self._failures.values()):
            names = [file.name for file, met in self._failures.items() if met == reason]
            lines.append(f"Left out {', '.join(names)} on the GPU. {reason}")
        return "\n".join(lines)

    def warn(self) -> None:
        """Tell of the failures, if there were any."""
        if self._failures:
            warnings.warn(self.reasons(), EdgepitchWarning, stacklevel=3)

    def _build(self, file: ModelFile) -> None:
        if self._backend != "tensorrt":
            return
        try:
            uses = [(Use.LIVE, 1), *([(Use.GROUP, self._streams)] if self._streams else [])]
            engine = build_for(file.path, uses, self._device, self._batch)
            cents = max(each.agreement.cents for each in (engine, *engine.others))
            self._engines[file] = EngineCheck(cents, engine.layers)
        except EdgepitchError as error:
            self._failures[file] = str(error)

    def _row(self, measure: Measure, file: ModelFile) -> Result | None:
        try:
            return None if file in self._failures else measure(file, self._backend, self._engines.get(file))
        except EdgepitchError as error:
            self._failures[file] = str(error)
            return None

    def _fallback_row(self, measure: Measure, file: ModelFile) -> Result | None:
        if not self.all_failed:
            return None
        self._build(file)
        return self._row(measure, file)

    def _command(self, file: ModelFile) -> str:
        if self._backend != "tensorrt":
            return "edgepitch doctor"
        group = ["--streams", str(self._streams)] if self._streams else []
        return shlex.join(["edgepitch", "build", os.fspath(file.path), "--batch", str(self._batch), *group])
