"""ONNX Runtime, or the remedy if it cannot be used. The package imports it only from here.

The Jetson's GPU wheels fail to import beside numpy 2, and some releases crash where cores are offline.
"""

from edgepitch.backends.ort.offline_cores import require_safe_onnxruntime
from edgepitch.errors import EdgepitchError

require_safe_onnxruntime()
try:
    import onnxruntime
except (ImportError, OSError) as error:
    from edgepitch.jetson import explain_import_failure

    raise EdgepitchError(explain_import_failure("onnxruntime", error)) from error

__all__ = ["onnxruntime"]
