"""From an ONNX file to a serialised engine, by one path for TensorRT 8.5 to 11 and TensorRT-RTX."""

from __future__ import annotations

import importlib
import tempfile
from pathlib import Path
from typing import Any

from edgepitch.description import FEATURES
from edgepitch.engines.constants import with_casts_folded
from edgepitch.engines.weak_typing import follow_graph_types
from edgepitch.errors import EdgepitchError
from edgepitch.files import PathLike, replacing
from edgepitch.runtime.backend import DEFAULT_BATCH
from edgepitch.runtime.gpu.profiles import profiles_for
from edgepitch.runtime.gpu.tensorrt_library import LOG, Library, library_of
from edgepitch.runtime.model_file import read_description

_CHECK_WORKSPACE_MIB = 1024
_STRONG, _CONSTRAINTS = "STRONGLY_TYPED", ("OBEY_PRECISION_CONSTRAINTS", "PREFER_PRECISION_CONSTRAINTS")


class Compiler:
    def __init__(self, library: Library) -> None:
        self._library, self._trt = library, library.trt
        try:
            self._builder = self._trt.Builder(library.logger)
        except (TypeError, RuntimeError) as error:  # a constructor that returns null raises TypeError
            raise library.cannot_start() from error

    def compile(self, model: Path, *, batch: int, workspace_mib: int, timing_file: Path | None = None) -> bytes:
        """Build an engine. ``timing_file`` keeps kernel timings, which shorten later builds on this GPU."""
        *earlier, last = self._typings()
        for typing in earlier:
            try:
                return self._compile(model, batch, workspace_mib, timing_file, typing)
            except EdgepitchError as error:
                LOG.warning("Trying again, since the build with %s failed: %s", typing, error)
        return self._compile(model, batch, workspace_mib, timing_file, last)

    def _typings(self) -> list[str]:
        """The ways that this version has of holding a build to the graph's types, the strictest first.

        The parser adds FP32 constants to some operators, which strong typing refuses among FP16 tensors. A fused layer
        may have no kernel that obeys all its pins. Whichever way succeeds, verification judges the engine.
        """
        strong = [_STRONG] if hasattr(self._trt.NetworkDefinitionCreationFlag, _STRONG) else []
        return strong + [flag for flag in _CONSTRAINTS if hasattr(self._trt.BuilderFlag, flag)]

    def _compile(self, model: Path, batch: int, workspace_mib: int, timing_file: Path | None, typing: str) -> bytes:
        description = read_description(model)
        flags = self._trt.NetworkDefinitionCreationFlag  # their values differ between versions
        network = self._builder.create_network(
            1 << int(flags.STRONGLY_TYPED if typing == _STRONG else flags.EXPLICIT_BATCH)
        )
        parser = self._trt.OnnxParser(network, self._library.logger)  # owns the weights, so must outlive the build
        with tempfile.TemporaryDirectory(prefix="edgepitch-parse-") as folder:
            folded = Path(folder, model.name)
            folded.write_bytes(with_casts_folded(model.read_bytes()))
            parsed = parser.parse_from_file(str(folded))
        if not parsed:
            logged = self._library.reason()
            errors = "; ".join(str(parser.get_error(index)) for index in range(parser.num_errors))
            raise EdgepitchError(
                f"{self._library} cannot read {model.name}: {errors or logged}. Write the file with `edgepitch "
                "export`, which keeps to the operators and the form of INT8 that TensorRT accepts."
            )
        config = self._config(workspace_mib)
        if typing != _STRONG:
            follow_graph_types(self._trt, network, config, getattr(self._trt.BuilderFlag, typing))
        for profile in profiles_for(description.context, batch):
            shortest, longest = ((frames, *description.front_end.shape) for frames in profile)
            shapes = self._builder.create_optimization_profile()
            shapes.set_shape(FEATURES, shortest, longest, longest)
            config.add_optimization_profile(shapes)
        timings = self._attach_timings(config, timing_file) if timing_file else None
        engine = self._builder.build_serialized_network(network, config)
        if engine is None:
            raise EdgepitchError(
                f"{self._library} cannot build {model.name}: {self._library.reason()}. If memory ran out, close other "
                "programs or choose a smaller batch; otherwise try another precision."
            )
        if timing_file and timings is not None:
            with replacing(timing_file) as partial:
                partial.write_bytes(bytes(timings.serialize()))
        return bytes(engine)

    def _config(self, workspace_mib: int) -> Any:
        trt = self._trt
        config = self._builder.create_builder_config()
        config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, workspace_mib << 20)
        config.profiling_verbosity = trt.ProfilingVerbosity.DETAILED  # or the layers' types cannot be read back
        if self._library.is_rtx:
            config.num_compute_capabilities = 1
            config.set_compute_capability(trt.ComputeCapability.SM86, 0)  # the nearest it has to Orin's 8.7
        else:
            config.clear_flag(trt.BuilderFlag.TF32)  # on by default, and rounds FP32 products to 10 bits
        return config

    def _attach_timings(self, config: Any, timing_file: Path) -> Any:
        for stored in (timing_file.read_bytes() if timing_file.is_file() else b"", b""):
            timings = config.create_timing_cache(stored)
            if timings is not None and config.set_timing_cache(timings, False):
                return timings
            LOG.warning("Setting the timing cache aside: %s", self._library.reason())
        return None


def compile_check(onnx_path: PathLike) -> str | None:
    """Compile a model and discard the engine. Returns the compiler's name and version, or None if none works here."""
    for name in ("tensorrt", "tensorrt_rtx"):
        try:
            library = library_of(importlib.import_module(name))
            compiler = Compiler(library)
        except (ImportError, OSError, EdgepitchError):
            continue
        compiler.compile(Path(onnx_path), batch=DEFAULT_BATCH, workspace_mib=_CHECK_WORKSPACE_MIB)
        return str(library)
    return None
