"""TensorRT's parser and builder. An engine is a line of JSON, followed by the ONNX graph that it runs.

Weak typing does its worst: with the FP16 flag, every FP32 layer that is not pinned is rounded to FP16.
"""

import json
import os
import signal

import onnx
from onnx import TensorProto, helper

from tests.simulated_gpu.device import current
from tests.simulated_gpu.tensorrt_api import DataType, LayerType, fail, major, start, work

_TYPES = {
    TensorProto.FLOAT: DataType.FLOAT,
    TensorProto.FLOAT16: DataType.HALF,
    TensorProto.INT8: DataType.INT8,
    TensorProto.BOOL: DataType.BOOL,
}
_LAYERS = {
    "Constant": LayerType.CONSTANT,
    "QuantizeLinear": LayerType.QUANTIZE,
    "DequantizeLinear": LayerType.DEQUANTIZE,
}
_FORMATS = {
    8: {"fp32": "Row major linear FP32", "fp16": "Channel major FP16 format", "int8": "Row major Int8 format"},
    10: {"fp32": "Float", "fp16": "Half", "int8": "Int8"},
}

# What TensorRT 10 lists beside the layers that compute.
_BOOKKEEPING = [
    {"Name": "__mye1_hc_init", "LayerType": "memset", "Inputs": []},
    {"Name": "copy_d2h___mye2", "LayerType": "copy", "Inputs": [{"Format/Datatype": "Int32"}]},
    {"Name": "cbr__mye3", "LayerType": "cjmp", "Inputs": [{"Format/Datatype": "Int32"}]},
    {"Name": "__mye4_incr", "LayerType": "add", "Inputs": [{"Format/Datatype": "Int32"}]},
]


class ILayer:
    def __init__(self, kind, node, inputs, outputs, stated):
        self.type, self.node, self.inputs, self.outputs = kind, node, inputs, outputs
        self.num_inputs, self.num_outputs = len(inputs), len(outputs)
        self.precision = None
        self.stated = dict(enumerate(stated))

    def get_input(self, index):
        return self.inputs[index]

    def get_output(self, index):
        return self.outputs[index]

    def output_type_is_set(self, index):
        return index in self.stated

    def get_output_type(self, index):
        return self.stated.get(index, self.outputs[index].dtype)

    def set_output_type(self, index, dtype):
        self.stated[index] = dtype


class INetworkDefinition:
    def __init__(self, strongly_typed):
        self.strongly_typed = strongly_typed
        self.layers = []

    @property
    def num_layers(self):
        return len(self.layers)

    def get_layer(self, index):
        return self.layers[index]


class OnnxParser:
    def __init__(self, network, logger):
        self._network, self._errors = network, []

    @property
    def num_errors(self):
        return len(self._errors)

    def get_error(self, index):
        return self._errors[index]

    def parse_from_file(self, path):
        network = self._network
        network.model = onnx.load(path)
        graph = onnx.shape_inference.infer_shapes(network.model).graph
        values = (*graph.input, *graph.value_info, *graph.output)
        types = {value.name: value.type.tensor_type.elem_type for value in values}
        types.update({tensor.name: tensor.data_type for tensor in graph.initializer})
        network.types = {name: _TYPES.get(kind, DataType.INT32) for name, kind in types.items()}
        tensors = {value.name: ITensor(value.name, DataType.FLOAT) for value in graph.input}
        for node in (*(helper.make_node("Constant", [], [tensor.name]) for tensor in graph.initializer), *graph.node):
            if node.op_type == "DequantizeLinear" and network.types[node.input[0]] != DataType.INT8:
                self._errors.append(f"In node {node.name} (DequantizeLinear): INVALID_NODE: the input must be Int8")
            network.layers.append(self._layer(node, tensors))
        if network.strongly_typed and current().settings.fault == "weak-typing-only":
            self._errors.append("ElementWiseOperation SUB must have same input types")
        return not self._errors

    def _layer(self, node, tensors):
        kind, stated = _LAYERS.get(node.op_type, LayerType.ELEMENTWISE), []
        if node.op_type == "Cast":
            kind = LayerType.IDENTITY if current().settings.version.startswith("8.5") else LayerType.CAST
            stated = [self._network.types[node.output[0]]]
        for name in filter(None, node.output):
            dtype = self._network.types[name]
            # Under weak typing nothing promises that a computed tensor reports the graph's FP16.
            vague = dtype == DataType.HALF and kind == LayerType.ELEMENTWISE and not self._network.strongly_typed
            tensors[name] = ITensor(name, DataType.FLOAT if vague else dtype)
        inputs, outputs = [tensors.get(name) for name in node.input], [tensors[name] for name in node.output if name]
        return ILayer(kind, node, inputs, outputs, stated)


class ITensor:
    is_shape_tensor = False

    def __init__(self, name, dtype):
        self.name, self.dtype = name, dtype


class IOptimizationProfile(dict):
    def set_shape(self, name, min, opt, max):
        if not all(0 < low <= best <= high for low, best, high in zip(min, opt, max)):
            raise RuntimeError("Shape provided for min is inconsistent with other shapes.")
        self[name] = (min, max)


class IBuilderConfig:
    __slots__ = ("faster_dynamic_shapes", "flags", "profiles", "profiling_verbosity", "timings", "workspace")

    def __init__(self):
        self.flags, self.profiles = {"TF32"}, []
        self.faster_dynamic_shapes = not current().settings.version.startswith("8.5")
        self.profiling_verbosity = self.timings = self.workspace = None

    def set_flag(self, flag):
        self.flags.add(flag.name)

    def clear_flag(self, flag):
        self.flags.discard(flag.name)

    def set_preview_feature(self, feature, enable):
        assert feature.name == "FASTER_DYNAMIC_SHAPES_0805"
        self.faster_dynamic_shapes = enable

    def set_memory_pool_limit(self, pool, pool_size):
        self.workspace = pool_size

    def add_optimization_profile(self, profile):
        self.profiles.append(profile)

    def create_timing_cache(self, serialized_timing_cache):
        return ITimingCache(serialized_timing_cache)

    def set_timing_cache(self, cache, ignore_mismatch):
        self.timings = None if cache.strip(b"+") else cache
        return self.timings is not None


class ITimingCache(bytearray):
    """A plus sign for each build that has used it."""

    def serialize(self):
        return memoryview(self)


class Builder:
    def __init__(self, logger):
        start(logger)
        self._logger = logger

    def create_network(self, flags=0):
        assert flags in {8: [1], 10: [1, 2], 11: [1]}[major()], f"wrong network flags: {flags}"
        return INetworkDefinition(strongly_typed=major() == 11 or flags == 2)

    def create_builder_config(self):
        return IBuilderConfig()

    def create_optimization_profile(self):
        return IOptimizationProfile()

    def build_serialized_network(self, network, config):
        settings = current().settings
        current().builds.append((network.strongly_typed, tuple(sorted(config.flags)), config.faster_dynamic_shapes))
        work(self._logger, "build")
        if settings.fault in ("crash", "killed"):
            fail(self._logger, "[checkLinks::218] Internal Error")
            os.kill(os.getpid(), signal.SIGSEGV if settings.fault == "crash" else signal.SIGKILL)
        if refusal := _refusal(network, config):
            return fail(self._logger, refusal)
        if config.timings is not None:
            config.timings += b"+"
        lowered = set() if network.strongly_typed else _lower_unpinned(network, config)
        header = {
            "tensorrt": settings.version,
            "flags": sorted(config.flags),
            "strongly_typed": network.strongly_typed,
            "workspace": config.workspace,
            "profiles": config.profiles,
            "layers": list(_inspected(network, config, lowered)),
        }
        return memoryview(json.dumps(header).encode() + b"\n" + network.model.SerializeToString())


def _refusal(network, config):
    pinned = [layer for layer in network.layers if layer.precision]
    quantised = any(layer.type == LayerType.QUANTIZE for layer in network.layers)
    fault = current().settings.fault
    checks = {
        # As reported of 8.5 without the preview feature. The fault stands for a graph that needs it off.
        "Could not find any implementation for node {ForeignNode[...]}": config.faster_dynamic_shapes
        == (fault == "preview-fails"),
        "Could not find any implementation in that precision": fault == "fp32-only"
        and (quantised or DataType.HALF in network.types.values()),
        "Could not find any implementation: out of memory": fault == "build-memory",
        "Network has dynamic inputs, but no optimization profile": not all(
            config.profiles and all(value.name in profile for profile in config.profiles)
            for value in network.model.graph.input
            if any(size.dim_param for size in value.type.tensor_type.shape.dim)
        ),
        "Could not find any implementation for node {ForeignNode[audio...]}": fault == "no-standalone"
        and network.model.graph.input[0].name == "audio",
        "Could not find any implementation for a batch above 1": fault == "one-stream-only"
        and network.model.graph.input[0].name == "audio"
        and network.model.graph.input[0].type.tensor_type.shape.dim[0].dim_value != 1,
        "A strongly typed network takes no precision settings": network.strongly_typed
        and (pinned or config.flags & {"FP16", "INT8"}),
        "Int8 is not configured in the builder": quantised and not (network.strongly_typed or "INT8" in config.flags),
        "fp16 is not configured in the builder": not (network.strongly_typed or "FP16" in config.flags)
        and DataType.HALF in network.types.values(),
        "No implementation obeys the requested constraints": fault == "cannot-obey"
        and "OBEY_PRECISION_CONSTRAINTS" in config.flags,
        "cannot use precision Float for a layer that computes indices": any(
            layer.outputs[0].dtype in (DataType.INT32, DataType.BOOL) for layer in pinned
        ),
    }
    return next((message for message, failed in checks.items() if failed), None)


def _lower_unpinned(network, config):
    if "FP16" not in config.flags:
        return set()
    obeyed = any("CONSTRAINTS" in flag for flag in config.flags) and current().settings.fault != "ignores-pins"
    lowered = {
        tensor.name
        for layer in network.layers
        for index, tensor in enumerate(layer.outputs)
        if layer.type == LayerType.ELEMENTWISE
        and network.types[tensor.name] == DataType.FLOAT
        and not (obeyed and layer.precision == layer.stated.get(index) == DataType.FLOAT)
    }
    nodes = []
    for node in network.model.graph.node:
        nodes.append(node)
        for index, name in enumerate(node.output):
            if name in lowered:
                node.output[index] = f"{name}/exact"
                nodes.append(helper.make_node("Cast", [f"{name}/exact"], [f"{name}/half"], to=TensorProto.FLOAT16))
                nodes.append(helper.make_node("Cast", [f"{name}/half"], [name], to=TensorProto.FLOAT))
    rewritten = helper.make_graph(nodes, "", [], [])
    network.model.graph.ClearField("node")
    network.model.graph.node.extend(rewritten.node)
    return lowered


def _inspected(network, config, lowered):
    fault, formats = current().settings.fault, _FORMATS[min(major(), 10)]
    if fault == "hides-types":
        yield {"Name": "{ForeignNode[...]}", "LayerType": "Myelin", "Inputs": [{"Format/Datatype": formats["fp32"]}]}
        return
    yield from _BOOKKEEPING if major() >= 10 else ()
    dequantised = {layer.outputs[0].name for layer in network.layers if layer.type == LayerType.DEQUANTIZE}
    for layer in network.layers:
        if layer.node.op_type not in ("Conv", "MatMul", "Gemm", "LSTM", "GRU", "Mul"):
            continue
        name, precision = layer.outputs[0].name, "fp32"
        allowed = network.strongly_typed or ("FP16" in config.flags and not layer.precision)
        if name in lowered or (network.types[name] == DataType.HALF and allowed):
            precision = "fp16"
        if dequantised.issuperset(layer.node.input[:2]):
            precision = "fp16" if fault == "no-int8" else "int8"
        details = {"Name": name, "LayerType": layer.node.op_type, "Inputs": [{"Format/Datatype": formats[precision]}]}
        yield details if config.profiling_verbosity else name
