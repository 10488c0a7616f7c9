"""ONNX Runtime on the CPU."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from edgepitch.description import ModelDescription
from edgepitch.errors import EdgepitchError
from edgepitch.files import PathLike
from edgepitch.runtime.backend import DEFAULT_BATCH, Backend, Session
from edgepitch.runtime.cores import thread_count
from edgepitch.runtime.model_file import read_description, read_metadata
from edgepitch.runtime.onnx_library import onnxruntime

#: Files written by one export carry the same value under this metadata key.
EXPORT_KEY = "edgepitch.export"
_ERRORS_ONLY = 3


class OnnxRuntimeBackend(Backend):
    name = "onnxruntime"
    hardware = "cpu"

    def __init__(self, path: PathLike, *, threads: int | None = None, batch: int = DEFAULT_BATCH) -> None:
        super().__init__(read_description(path), batch)
        self.threads = thread_count(threads)
        #: The file that runs, which may be a sibling of the one asked for.
        self.path = self._graph_file(Path(path))
        if self.path != Path(path):
            self.name = f"{self.name} (int8-cpu)"
        try:
            self._graph = onnxruntime.InferenceSession(
                os.fspath(self.path), _options(self.threads), ["CPUExecutionProvider"]
            )
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            raise EdgepitchError(
                f"ONNX Runtime cannot load {self.path} ({error}). Export the model again, or upgrade onnxruntime."
            ) from error
        if {node.name for node in self._graph.get_inputs()} != set(self.description.input_names):
            raise EdgepitchError(f"The graph in {self.path} does not match its description. Export the model again.")

    def session(self) -> Session:
        return _OnnxSession(self._graph, self.description)

    def _graph_file(self, path: Path) -> Path:
        """The form of INT8 that the CPU's kernels want, where the same export wrote one."""
        sibling = path.with_name(f"{path.stem}-cpu.onnx")
        if path.name.endswith(".int8.onnx") and sibling.is_file():
            export = read_metadata(path).get(EXPORT_KEY)
            if export is not None and export == read_metadata(sibling).get(EXPORT_KEY):
                return sibling
        return path


def _options(threads: int) -> onnxruntime.SessionOptions:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.inter_op_num_threads = 1
    options.log_severity_level = _ERRORS_ONLY
    # Workers would otherwise spin between calls, on cores that the front end or other programs need.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    # Without VNNI, x86's fastest INT8 kernels saturate. This has no effect elsewhere.
    options.add_session_config_entry("session.x64quantprecision", "1")
    return options


class _OnnxSession(Session):
    def __init__(self, graph: onnxruntime.InferenceSession, description: ModelDescription) -> None:
        self._graph = graph
        self._inputs, self._outputs = description.input_names, description.output_names
        self._state = [np.zeros(shape, np.float32) for shape in description.state]

    def run(self, features: np.ndarray) -> np.ndarray:
        inputs = dict(zip(self._inputs, (np.ascontiguousarray(features), *self._state)))
        scores, *self._state = self._graph.run(self._outputs, inputs)
        return scores
