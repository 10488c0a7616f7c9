"""Building, verifying and caching TensorRT engines."""

from edgepitch.engines.compiler import compile_check

__all__ = ["compile_check"]
