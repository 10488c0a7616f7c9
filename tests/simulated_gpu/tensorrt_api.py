"""The names that each version of TensorRT offers."""

import enum

from tests.simulated_gpu.device import current

DataType = enum.Enum("DataType", "FLOAT HALF INT8 INT32 BOOL")
Severity = enum.Enum("Severity", "INTERNAL_ERROR ERROR WARNING INFO VERBOSE")
LayerType = enum.Enum("LayerType", "CONSTANT IDENTITY CAST QUANTIZE DEQUANTIZE ELEMENTWISE")


class ILogger:
    Severity = Severity


def major():
    return int(current().settings.version.split(".")[0])


def fail(logger, message, result=None):
    logger.log(Severity.ERROR, message)
    return result


def start(logger):
    if current().settings.fault == "no-driver":
        logger.log(Severity.WARNING, "CUDA initialization failure with error: 35")
        raise TypeError("pybind11::init(): factory function returned nullptr")


def namespace():
    from tests.simulated_gpu.builder import Builder, OnnxParser
    from tests.simulated_gpu.runtime import Runtime

    creation = {8: "EXPLICIT_BATCH", 10: "EXPLICIT_BATCH STRONGLY_TYPED", 11: "STRONGLY_TYPED"}[major()]
    flags = "TF32" if major() >= 11 else "TF32 FP16 INT8 OBEY_PRECISION_CONSTRAINTS PREFER_PRECISION_CONSTRAINTS"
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
        "ProfilingVerbosity": enum.Enum("ProfilingVerbosity", "DETAILED"),
        "Runtime": Runtime,
        "float16": DataType.HALF,
        "float32": DataType.FLOAT,
    }
