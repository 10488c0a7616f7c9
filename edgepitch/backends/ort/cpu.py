"""ONNX Runtime on the CPU."""

from __future__ import annotations

import functools
import itertools
import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Iterable, Iterator, Mapping, Sequence

import numpy as np

from edgepitch.backends.cores import thread_count
from edgepitch.backends.ort.library import onnxruntime
from edgepitch.backends.ort.offline_cores import require_safe_onnxruntime
from edgepitch.description import FEATURES, SCORES
from edgepitch.errors import EdgepitchError
from edgepitch.inference.profiles import Profile
from edgepitch.inference.runner import Outputs, Rows, Runner, Session
from edgepitch.model_files.names import CPU_INT8, sibling, stem_and_form
from edgepitch.model_files.signatures import Plain, read_signature

_ERRORS_ONLY = 3
_FIXED_GRAPHS_KEPT = 4
_LARGEST_BLOCK = 128


class CpuRunner(Runner):
    """Loads the file once for calls of any size, and a graph with state once more for each size of live call.

    With its sizes fixed, ONNX Runtime works out all shapes and indices as it loads, and plans its memory once.
    """

    def __init__(self, path: Path, threads: int | None = 1) -> None:
        self.signature, self._path = read_signature(path), path
        self.name = "onnxruntime" + " (int8-cpu)" * (stem_and_form(path)[1] == CPU_INT8)
        description = self.signature.description
        # The layers of our own causal network are too small to share among threads.
        self._threads, self.shares_a_file = thread_count(threads), bool(description.spec) or not description.state
        self._takes_blocks = isinstance(self.signature, Plain) and description.is_frame_wise
        self._model = path.read_bytes() if self.signature.states else str(path)
        self.graph = functools.lru_cache(maxsize=1 + _FIXED_GRAPHS_KEPT)(self._graph)
        if isinstance(self.signature, Plain):
            self.graph(None)

    @classmethod
    def file_for(cls, path: Path) -> Path:
        """The form of INT8 that the CPU's kernels want, where the same export wrote one."""
        return (stem_and_form(path)[1] == "int8" and sibling(path, CPU_INT8)) or path

    def session(self, profiles: Sequence[Profile], streams: int = 1, *, scores: bool = False) -> Session:
        if self._takes_blocks:
            return _FrameWiseSession(self.graph(None), self._threads)
        return _CpuSession(self, profiles[0], streams, scores)

    def _graph(self, fixed: Profile | None) -> Any:
        require_safe_onnxruntime()  # the power mode may have changed since the import
        signature = self.signature
        options = onnxruntime.SessionOptions()
        is_live_step = fixed and signature.description.state
        shares_layers = self.shares_a_file and not (self._takes_blocks or is_live_step)
        options.intra_op_num_threads = self._threads if shares_layers else 1
        options.inter_op_num_threads = 1
        # Small maps stay in the cache better in the buffer freed last than in a planned one.
        options.enable_mem_pattern = bool(fixed) or not signature.states
        # With fixed sizes, ONNX Runtime 1.18 reuses buffers wrongly in FP16 graphs, which corrupts a group's results.
        options.enable_mem_reuse = not fixed
        options.log_severity_level = _ERRORS_ONLY
        # Workers would otherwise spin between calls, on cores that the front end or other programs need.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        # Without VNNI, x86's fastest INT8 kernels saturate. This has no effect elsewhere.
        options.add_session_config_entry("session.x64quantprecision", "1")
        for name, size in (fixed.fixed_sizes(signature) if fixed else {}).items():
            options.add_free_dimension_override_by_name(name, size)
        try:
            graph = onnxruntime.InferenceSession(self._model, options, ["CPUExecutionProvider"])
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            raise EdgepitchError(
                f"ONNX Runtime cannot load {self._path} ({error}). Export the model again, or upgrade onnxruntime."
            ) from error
        found = {node.name: tuple(node.shape) for node in graph.get_inputs()}
        described = signature.input_shapes(*Profile.live(signature).least)
        if found.keys() != described.keys() or any(found[name][1:] != described[name][1:] for name in signature.states):
            raise EdgepitchError(
                f"The graph in {self._path} does not match its description or its state_size. Export the model again."
            )
        return graph


class _CpuSession(Session):
    """Runs a live call on buffers that are bound once, where passing the state would cost a third of it.

    There are two sets of state buffers, and each such call reads one and writes the other.
    """

    def __init__(self, runner: CpuRunner, first: Profile, streams: int, scores: bool) -> None:
        self._runner, self._signature, self._first = runner, runner.signature, first
        self._outputs = runner.signature.outputs(scores)
        shapes = runner.signature.state_shapes(streams)
        self._states = [{name: np.zeros(shape, np.float32) for name, shape in shapes.items()} for _ in range(2)]
        self._turn = 0
        live = runner.signature.input_shapes(*first.least)[runner.signature.input]
        self._bound_shape = live if first.is_fixed and shapes else None

    def run(self, new: np.ndarray, rows: Rows = None) -> Outputs:
        if new.shape != self._bound_shape:
            return self._run_unbound(new, ... if rows is None else rows)
        graph, buffer, outputs, bindings = self._bound
        buffer[...] = new
        graph.run_with_iobinding(bindings[self._turn])
        self._turn ^= 1
        return {name: output.copy() for name, output in outputs.items()}

    def reset(self, row: int) -> None:
        for state in self._states[self._turn].values():
            state[row] = 0

    def _run_unbound(self, new: np.ndarray, rows: Any) -> Outputs:
        signature, states = self._signature, self._states[self._turn]
        inputs = {signature.input: np.ascontiguousarray(new), **{name: states[name][rows] for name in states}}
        outputs = self._runner.graph(None).run([*self._outputs, *signature.states.values()], inputs)
        for state, value in zip(states.values(), outputs[len(self._outputs) :]):
            state[rows] = value
        return dict(zip(self._outputs, outputs))

    @functools.cached_property
    def _bound(self) -> tuple[Any, np.ndarray, Outputs, list[Any]]:
        signature, graph = self._signature, self._runner.graph(self._first)
        buffer, shapes = np.zeros(self._bound_shape or (), np.float32), signature.result_shapes(*self._first.least)
        outputs = {name: np.zeros(shapes[name], np.float32) for name in self._outputs}
        bindings = []
        for before, after in (self._states, self._states[::-1]):
            next_states = dict(zip(signature.states.values(), after.values()))
            bindings.append(_binding(graph, {signature.input: buffer, **before}, {**outputs, **next_states}))
        return graph, buffer, outputs, bindings


def _binding(graph: Any, inputs: Mapping[str, np.ndarray], outputs: Mapping[str, np.ndarray]) -> Any:
    binding = graph.io_binding()
    for bind, buffers in ((binding.bind_input, inputs), (binding.bind_output, outputs)):
        for name, buffer in buffers.items():
            bind(name, "cpu", 0, np.float32, buffer.shape, buffer.ctypes.data)
    return binding


class _FrameWiseSession(Session):
    """Takes a batch of independent frames in blocks that suit the cache, each block on one thread.

    Sharing every layer among the threads instead is slower than one thread, where the layers are many and small.
    """

    def __init__(self, graph: Any, threads: int) -> None:
        self._graph, self._threads = graph, threads

    def run(self, new: np.ndarray, rows: Rows = None) -> Outputs:
        return _joined(map(self._scores, _blocks(new, 1)))

    def run_all(self, calls: Iterable[np.ndarray], rows: Rows = None) -> Iterator[Outputs]:
        calls = iter(calls)
        for features in calls:
            if self._threads == 1 or len(features) == 1:
                yield self.run(features)
            else:
                yield from self._shared(itertools.chain([features], calls))

    def _shared(self, calls: Iterator[np.ndarray]) -> Iterator[Outputs]:
        """One call is queued ahead, so that no thread waits for the others or for the host."""
        with ThreadPoolExecutor(self._threads) as pool:
            previous = None
            for features in calls:
                queued = pool.map(self._scores, _blocks(features.copy(), self._threads))  # the caller may reuse it
                if previous is not None:
                    yield _joined(previous)
                previous = queued
            yield _joined(queued)

    def _scores(self, block: np.ndarray) -> np.ndarray:
        return self._graph.run([SCORES], {FEATURES: np.ascontiguousarray(block)})[0]


def _blocks(features: np.ndarray, threads: int) -> list[np.ndarray]:
    count = threads * math.ceil(len(features) / (threads * _LARGEST_BLOCK))
    return np.array_split(features, min(count, len(features)))


def _joined(scores: Iterable[np.ndarray]) -> Outputs:
    first, *others = scores
    return {SCORES: np.concatenate((first, *others)) if others else first}
