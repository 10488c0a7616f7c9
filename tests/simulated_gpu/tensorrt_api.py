"""The names that each version of TensorRT offers."""

import enum
import signal
import sys

from tests.simulated_gpu.device import current

DataType = enum.Enum("DataType", "FLOAT HALF INT8 INT32 BOOL")
Severity = enum.Enum("Severity", "INTERNAL_ERROR ERROR WARNING INFO VERBOSE")
LayerType = enum.Enum("LayerType", "CONSTANT IDENTITY CAST QUANTIZE DEQUANTIZE ELEMENTWISE")


class ILogger:
    Severity = Severity


def major():
    return int(current().settings.version.split(".")[0])


def log(logger, severity, message, pending_signal=None):
    """As the bindings do it, swallowing whatever is raised. A signal's handler runs as the logger is entered."""
    try:
        if pending_signal:
            signal.raise_signal(pending_signal)
        logger.log(severity, message)
    except BaseException as error:
        print(f"[ERROR] Exception caught in log(): {error!r}", file=sys.stderr)


def work(logger, call):
    """Log a line, as any long call does."""
    interrupted, number = current().settings.interrupt or (None, None)
    log(logger, Severity.VERBOSE, f"Working on {call}", number if call == interrupted else None)


def fail(logger, message, result=None):
    log(logger, Severity.ERROR, message)
    return result


def start(logger):
    if current().settings.fault == "no-driver":
        log(logger, Severity.WARNING, "CUDA initialization failure with error: 35")
        raise TypeError("pybind11::init(): factory function returned nullptr")


def namespace():
    from tests.simulated_gpu.builder import Builder, OnnxParser
    from tests.simulated_gpu.runtime import Runtime

    creation = {8: "EXPLICIT_BATCH", 10: "EXPLICIT_BATCH STRONGLY_TYPED", 11: "STRONGLY_TYPED"}[major()]
    flags = "TF32" if major() >= 11 else "TF32 FP16 INT8 OBEY_PRECISION_CONSTRAINTS PREFER_PRECISION_CONSTRAINTS"
    previews = "FASTER_DYNAMIC_SHAPES_0805" if major() == 8 else "PROFILE_SHARING_0806"
    return {
        "__version__": current().settings.version,
        "Builder": Builder,
        "BuilderFlag": enum.Enum("BuilderFlag", flags),
        "ILogger": ILogger,
        "LayerInformationFormat": enum.Enum("LayerInformationFormat", "JSON"),
        "LayerType": LayerType,
        "MemoryPoolType": enum.Enum("MemoryPoolType", "WORKSPACE"),
        "NetworkDefinitionCreationFlag": enum.IntEnum("NetworkDefinitionCreationFlag", creation, start=0),
        "OnnxParser": OnnxParser,
        "PreviewFeature": enum.Enum("PreviewFeature", previews),
        "ProfilingVerbosity": enum.Enum("ProfilingVerbosity", "DETAILED"),
        "Runtime": Runtime,
        "float16": DataType.HALF,
        "float32": DataType.FLOAT,
    }
