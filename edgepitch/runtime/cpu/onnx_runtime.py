"""ONNX Runtime on the CPU."""

from __future__ import annotations

import functools
import os
from pathlib import Path
from typing import Any

from edgepitch.description import Context
from edgepitch.files import PathLike
from edgepitch.runtime.backend import DEFAULT_BATCH, Backend, Session, Use
from edgepitch.runtime.cores import thread_count
from edgepitch.runtime.cpu.graph_split import GraphSplit
from edgepitch.runtime.cpu.loading import load_graph
from edgepitch.runtime.cpu.sessions import FrameWiseSession, LoadedSplit, OnnxSession, StatefulSession, TwoCoreSession
from edgepitch.runtime.cpu.standalone import OnnxStandalone
from edgepitch.runtime.model_file import EXPORT_KEY, read_description, read_metadata
from edgepitch.runtime.standalone import Standalone, standalone_of


class OnnxRuntimeBackend(Backend):
    """An exported file on the CPU, with its standalone sibling for the uses in which that is faster.

    ``threads`` is by default one for each core.
    """

    name = "onnxruntime"
    hardware = "cpu"

    def __init__(self, path: PathLike, *, threads: int | None = None, batch: int = DEFAULT_BATCH) -> None:
        super().__init__(read_description(path), batch)
        self.threads = thread_count(threads)
        #: The file that runs, which may be a sibling of the one asked for.
        self.path = self._graph_file(Path(path))
        if self.path != Path(path):
            self.name = f"{self.name} (int8-cpu)"
        self._splits = bool(self.description.state) and self.threads > 1
        # Only a graph with context shares each layer among threads. The other kinds' sessions have better ways.
        self._shares_layers = self.description.context != Context() and not self.description.state
        threads = self.threads if self._shares_layers else 1
        self._graph = self._loaded(os.fspath(self.path), self.description.input_names, threads)
        sibling = None if self.description.is_frame_wise else standalone_of(Path(path))
        self._standalone = OnnxStandalone(sibling, batch, threads) if sibling else None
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

    def standalone(self, use: Use) -> Standalone | None:
        """Files are faster with numpy's FFT, and so are frames that need no state."""
        standalone, description = self._standalone, self.description
        if use is Use.LIVE and standalone and description.state and description.precision != "int8":
            adds_delay = standalone.timing.delay > description.look_ahead * description.framing.sample_rate
            return None if adds_delay else standalone
        return standalone if use in (Use.GROUP, Use.FOLDER) else None

    @functools.cached_property
    def _split(self) -> LoadedSplit:
        split = GraphSplit(self._model, self.description)
        first = self._loaded(split.first())
        return (
            first,
            split.cut,
            self._loaded(split.second([tensor.type for tensor in first.get_outputs()])),
        )

    def _graph_file(self, path: Path) -> Path:
        """The form of INT8 that the CPU's kernels want, where the same export wrote one."""
        sibling = path.with_name(f"{path.stem}-cpu.onnx")
        if path.name.endswith(".int8.onnx") and sibling.is_file():
            export = read_metadata(path).get(EXPORT_KEY)
            if export is not None and export == read_metadata(sibling).get(EXPORT_KEY):
                return sibling
        return path

    def _loaded(self, model: str | bytes, inputs: list[str] | None = None, threads: int = 1) -> Any:
        # A stateful graph's small maps stay in the cache better in the buffer freed last than in a planned one.
        return load_graph(model, self.path, inputs, threads, plan_memory=not self.description.state)
