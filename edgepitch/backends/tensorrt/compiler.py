"""From an ONNX file to a serialised engine, by one path for TensorRT 8.5 to 11 and TensorRT-RTX."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from edgepitch.backends.tensorrt.library import LOG, Library
from edgepitch.backends.tensorrt.weak_typing import follow_graph_types
from edgepitch.errors import EdgepitchError
from edgepitch.files import replacing
from edgepitch.inference.profiles import Profile
from edgepitch.model_files.rewriting import casts_to_fp16, with_casts_folded, with_sizes_fixed
from edgepitch.model_files.signatures import Shape, read_signature

_STRONG, _OBEY, _PREFER = "STRONGLY_TYPED", "OBEY_PRECISION_CONSTRAINTS", "PREFER_PRECISION_CONSTRAINTS"
_DYNAMIC_SHAPES = "FASTER_DYNAMIC_SHAPES_0805"


class _Attempt(NamedTuple):
    #: The flag that holds the build to the graph's types.
    typing: str
    #: TensorRT 8's newer handling of dynamic shapes. None where there is no longer a choice.
    faster_dynamic_shapes: bool | None


class _UnreadableError(EdgepitchError):
    """The parser refused the graph, as it would again whatever the builder's settings."""


class Compiler:
    """TensorRT's builder. Making one raises if this machine has no GPU for it."""

    def __init__(self, library: Library) -> None:
        self._library, self._trt = library, library.trt
        try:
            with library.keeping_interrupts():
                self._builder = self._trt.Builder(library.logger)
        except (TypeError, RuntimeError) as error:  # a constructor that returns null raises TypeError
            raise library.cannot_start() from error

    def compile(self, model: Path, profile: Profile, *, workspace_mib: int, timing_file: Path | None = None) -> bytes:
        """Build an engine. ``timing_file`` keeps kernel timings, which shorten later builds on this GPU."""
        signature = read_signature(model)
        graph = with_sizes_fixed(with_casts_folded(model.read_bytes()), profile.fixed_sizes(signature))
        free = {name: ends for name, ends in profile.input_ranges(signature).items() if ends[0] != ends[1]}
        for attempt in self._attempts(has_fp16=casts_to_fp16(graph)):
            try:
                with self._library.keeping_interrupts():
                    return self._compile(model.name, graph, free, workspace_mib, timing_file, attempt)
            except EdgepitchError as error:
                LOG.warning("%s failed: %s", attempt, error)
                if attempt.faster_dynamic_shapes is not False:  # that one's reason would often hide the real one
                    failure = error
                if isinstance(error, _UnreadableError) and attempt.typing != _STRONG:
                    break
        raise failure

    def _attempts(self, *, has_fp16: bool) -> list[_Attempt]:
        """The different ways that this version has of building the graph, the best first. Verification judges any.

        The parser adds FP32 constants to some operators, which strong typing refuses among FP16 tensors. A fused layer
        may have no kernel that obeys all its pins, but only a graph with FP16 has pins. On 8.5, some graphs build only
        with the preview feature (NVIDIA/TensorRT#2124); since it is a preview, the last attempt does without it.
        """
        typings = [_STRONG] if hasattr(self._trt.NetworkDefinitionCreationFlag, _STRONG) else []
        if hasattr(self._trt.BuilderFlag, _OBEY):
            typings += [_OBEY, _PREFER] if has_fp16 else [_OBEY]
        if not hasattr(getattr(self._trt, "PreviewFeature", None), _DYNAMIC_SHAPES):
            return [_Attempt(typing, None) for typing in typings]
        return [*(_Attempt(typing, True) for typing in typings), _Attempt(typings[-1], False)]

    def _compile(
        self,
        name: str,
        graph: bytes,
        free: dict[str, tuple[Shape, Shape]],
        workspace_mib: int,
        timing_file: Path | None,
        attempt: _Attempt,
    ) -> bytes:
        typing = attempt.typing
        flags = self._trt.NetworkDefinitionCreationFlag  # their values differ between versions
        network = self._builder.create_network(
            1 << int(flags.STRONGLY_TYPED if typing == _STRONG else flags.EXPLICIT_BATCH)
        )
        parser = self._trt.OnnxParser(network, self._library.logger)  # owns the weights, so must outlive the build
        with tempfile.TemporaryDirectory(prefix="edgepitch-parse-") as folder:
            Path(folder, name).write_bytes(graph)
            parsed = parser.parse_from_file(str(Path(folder, name)))
        if not parsed:
            logged = self._library.reason()
            errors = "; ".join(str(parser.get_error(index)) for index in range(parser.num_errors))
            raise _UnreadableError(
                f"{self._library} cannot read {name}: {errors or logged}. Write the file with `edgepitch "
                "export`, which keeps to the operators and the form of INT8 that TensorRT accepts."
            )
        config = self._config(workspace_mib)
        if attempt.faster_dynamic_shapes is not None:
            feature = getattr(self._trt.PreviewFeature, _DYNAMIC_SHAPES)
            config.set_preview_feature(feature, attempt.faster_dynamic_shapes)
        if typing != _STRONG:
            follow_graph_types(self._trt, network, config, getattr(self._trt.BuilderFlag, typing))
        if free:
            shapes = self._builder.create_optimization_profile()
            for tensor, (least, greatest) in free.items():
                shapes.set_shape(tensor, least, greatest, greatest)
            config.add_optimization_profile(shapes)
        timings = self._attach_timings(config, timing_file) if timing_file else None
        engine = self._builder.build_serialized_network(network, config)
        if engine is None:
            raise EdgepitchError(
                f"{self._library} cannot build {name}: {self._library.reason()}. If memory ran out, close other "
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
