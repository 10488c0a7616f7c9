"""Building, verifying and caching TensorRT engines."""

from edgepitch.engines.building import build, compile_check
from edgepitch.engines.cache import Engine

__all__ = ["Engine", "build", "compile_check"]
