"""TensorRT on pycuda, with an engine that is built and verified on first use."""

from __future__ import annotations

from pathlib import Path

from edgepitch.engines.building import obtain_engine
from edgepitch.engines.plans import plan_for
from edgepitch.files import PathLike
from edgepitch.runtime.backend import DEFAULT_BATCH
from edgepitch.runtime.gpu.tensorrt_engine import EngineBackend
from edgepitch.runtime.model_file import read_description


class TensorRTBackend(EngineBackend):
    """An exported file as an engine, from the cache or newly built."""

    def __init__(self, onnx_path: PathLike, *, batch: int = DEFAULT_BATCH, device: str = "auto") -> None:
        workspace_mib = plan_for(device).workspace_mib
        self.engine, serialised = obtain_engine(Path(onnx_path), batch=batch, workspace_mib=workspace_mib)
        super().__init__(serialised, read_description(onnx_path), batch)
