"""ONNX Runtime, or the remedy if it does not import: the Jetson's GPU wheels fail beside numpy 2."""

from edgepitch.errors import EdgepitchError

try:
    import onnxruntime
except (ImportError, OSError) as error:
    from edgepitch.jetson import explain_import_failure

    raise EdgepitchError(explain_import_failure("onnxruntime", error)) from error

__all__ = ["onnxruntime"]
