"""TensorRT on pycuda, with engines that are built and verified on first use."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Sequence

from edgepitch.backends.gpu_backend import GpuBackend
from edgepitch.engines.building import obtain_engine
from edgepitch.engines.plans import plan_for
from edgepitch.files import PathLike
from edgepitch.runtime.backend import DEFAULT_BATCH, Session
from edgepitch.runtime.gpu.cuda import open_gpu
from edgepitch.runtime.gpu.profiles import CallSizes
from edgepitch.runtime.gpu.standalone_engines import StandaloneEngines
from edgepitch.runtime.gpu.tensorrt_engine import EngineBackend
from edgepitch.runtime.standalone import StreamSession


class TensorRTBackend(GpuBackend):
    """An exported file as engines, from the cache or newly built."""

    name = "tensorrt"

    def __init__(self, onnx_path: PathLike, *, batch: int = DEFAULT_BATCH, device: str = "auto") -> None:
        self._obtain = functools.partial(obtain_engine, batch=batch, workspace_mib=plan_for(device).workspace_mib)
        self._plain: EngineBackend | None = None
        self._engines: StandaloneEngines | None = None
        super().__init__(Path(onnx_path), batch)
        self.hardware = open_gpu().hardware

    def load(self, standalone: Path, sizes: Sequence[CallSizes]) -> None:
        with self._lock:
            self._engines = self._engines or StandaloneEngines(
                standalone, self.batch, lambda each: self._obtain(self.unchanged(standalone), sizes=each)[1]
            )
        for each in sizes:
            self._engines.load(each)

    def streams(self, streams: int, scores: bool, sizes: Sequence[CallSizes]) -> StreamSession:
        assert self._engines is not None
        return self._engines.session(streams, scores=scores, sizes=sizes)

    def close(self) -> None:
        super().close()
        if self._plain:
            self._plain.close()
        if self._engines:
            self._engines.close()

    def _open_plain(self) -> None:
        self.engine, serialised = self._obtain(self._model)
        self._plain = EngineBackend(serialised, self.description, self.batch)

    def _plain_session(self) -> Session:
        assert self._plain is not None
        return self._plain.session()
