"""Building, verifying and caching TensorRT engines."""

from edgepitch.engines.building import build
from edgepitch.engines.cache import Engine
from edgepitch.engines.compiler import compile_check

__all__ = ["Engine", "build", "compile_check"]
