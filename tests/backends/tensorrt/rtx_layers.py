"""The layers of a real engine. Without a GPU no inspector can open one, but TensorRT-RTX logs them as it builds."""

import logging
import re
from logging.handlers import BufferingHandler

from edgepitch.backends.tensorrt.compiler import Compiler
from edgepitch.backends.tensorrt.library import LOG, library_of
from edgepitch.inference.profiles import Profile
from edgepitch.model_files.signatures import read_signature


def compiled_layers(model, profile=None):
    """The layers that TensorRT-RTX makes of an ONNX file for one live frame, in the inspector's form."""
    import tensorrt_rtx

    handler, level = BufferingHandler(1 << 30), LOG.level
    LOG.addHandler(handler)
    LOG.setLevel(logging.DEBUG)
    try:
        Compiler(library_of(tensorrt_rtx)).compile(
            model, profile or Profile.live(read_signature(model)), workspace_mib=256
        )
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
