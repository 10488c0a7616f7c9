"""The layers of a real engine. Without a GPU no inspector can open one, but TensorRT-RTX logs them as it builds."""

import logging
import re
from logging.handlers import BufferingHandler

from edgepitch.engines.compiler import Compiler
from edgepitch.runtime.gpu.tensorrt_library import LOG, library_of


def compiled_layers(model, sizes=None):
    """The layers that TensorRT-RTX makes of an ONNX file for one live frame, in the inspector's form."""
    import tensorrt_rtx

    handler, level = BufferingHandler(1 << 30), LOG.level
    LOG.addHandler(handler)
    LOG.setLevel(logging.DEBUG)
    try:
        Compiler(library_of(tensorrt_rtx)).compile(model, batch=1, workspace_mib=256, sizes=sizes)
    finally:
        LOG.removeHandler(handler)
        LOG.setLevel(level)
    log = "\n".join(record.msg for record in handler.buffer)
    return [
        {
            "Name": name,
            "LayerType": kind,
            "Inputs": [{"Datatype": datatype} for datatype in re.findall(r"Datatype: (\w+)", inputs)],
        }
        for name, kind, inputs in re.findall(
            r"^Name: (.*?), LayerType: (\w+), Inputs: (.*?)(?:Constants|Outputs):", log, re.M
        )
    ]
