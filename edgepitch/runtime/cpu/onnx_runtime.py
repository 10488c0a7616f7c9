"""ONNX Runtime on the CPU."""

from __future__ import annotations

import functools
import os
from pathlib import Path

from edgepitch.description import Context
from edgepitch.errors import EdgepitchError
from edgepitch.files import PathLike
from edgepitch.runtime.backend import DEFAULT_BATCH, Backend, Session
from edgepitch.runtime.cores import thread_count
from edgepitch.runtime.cpu.graph_split import GraphSplit
from edgepitch.runtime.cpu.sessions import FrameWiseSession, LoadedSplit, OnnxSession, StatefulSession, TwoCoreSession
from edgepitch.runtime.model_file import read_description, read_metadata
from edgepitch.runtime.offline_cores import require_safe_onnxruntime
from edgepitch.runtime.onnx_library import onnxruntime

#: Files written by one export carry the same value under this metadata key.
EXPORT_KEY = "edgepitch.export"
_ERRORS_ONLY = 3


class OnnxRuntimeBackend(Backend):
    """An exported file on the CPU. ``threads`` is by default one for each core."""

    name = "onnxruntime"
    hardware = "cpu"

    def __init__(self, path: PathLike, *, threads: int | None = None, batch: int = DEFAULT_BATCH) -> None:
        super().__init__(read_description(path), batch)
        require_safe_onnxruntime()  # the power mode may have changed since the import
        self.threads = thread_count(threads)
        #: The file that runs, which may be a sibling of the one asked for.
        self.path = self._graph_file(Path(path))
        if self.path != Path(path):
            self.name = f"{self.name} (int8-cpu)"
        self._splits = bool(self.description.state) and self.threads > 1
        # Only a graph with context shares each layer among threads. The other kinds' sessions have better ways.
        self._shares_layers = self.description.context != Context() and not self.description.state
        try:
            self._graph = self._loaded(os.fspath(self.path), self.threads if self._shares_layers else 1)
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            raise EdgepitchError(
                f"ONNX Runtime cannot load {self.path} ({error}). Export the model again, or upgrade onnxruntime."
            ) from error
        if {node.name for node in self._graph.get_inputs()} != set(self.description.input_names):
            raise EdgepitchError(f"The graph in {self.path} does not match its description. Export the model again.")
        # Read now, since the file may be replaced or removed before a long recording comes.
        self._model = self.path.read_bytes() if self._splits else b""

    def session(self) -> Session:
        if self._splits:
            return TwoCoreSession(self._graph, self.description, lambda: self._split)
        if self.description.state:
            return StatefulSession(self._graph, self.description)
        if self._shares_layers:
            return OnnxSession(self._graph, self.description)
        return FrameWiseSession(self._graph, self.description, self.threads)

    @functools.cached_property
    def _split(self) -> LoadedSplit:
        split = GraphSplit(self._model, self.description)
        first = self._loaded(split.first(), threads=1)
        return (
            first,
            split.cut,
            self._loaded(split.second([tensor.type for tensor in first.get_outputs()]), threads=1),
        )

    def _graph_file(self, path: Path) -> Path:
        """The form of INT8 that the CPU's kernels want, where the same export wrote one."""
        sibling = path.with_name(f"{path.stem}-cpu.onnx")
        if path.name.endswith(".int8.onnx") and sibling.is_file():
            export = read_metadata(path).get(EXPORT_KEY)
            if export is not None and export == read_metadata(sibling).get(EXPORT_KEY):
                return sibling
        return path

    def _loaded(self, model: str | bytes, threads: int) -> onnxruntime.InferenceSession:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.inter_op_num_threads = 1
        # A stateful graph's small maps stay in the cache better in the buffer freed last than in a planned one.
        options.enable_mem_pattern = not self.description.state
        options.log_severity_level = _ERRORS_ONLY
        # Workers would otherwise spin between calls, on cores that the front end or other programs need.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        # Without VNNI, x86's fastest INT8 kernels saturate. This has no effect elsewhere.
        options.add_session_config_entry("session.x64quantprecision", "1")
        return onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
