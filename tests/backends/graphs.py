"""Small graphs of the three kinds, written by hand, with their arithmetic again in numpy as the truth."""

import dataclasses

import numpy as np

from edgepitch.description import METADATA_KEY, Bins, Context, Decoding, Framing, FrontEndSpec, ModelDescription

KINDS = ("frame-wise", "context", "stateful")
WINDOW, BINS = 64, 16
DELAYS = (1, 3)

# Sines loud enough that a full-scale tone's power overflows FP16, as a real spectrum's does.
ANALYSIS = (30 * np.sin(2 * np.pi * np.outer(np.arange(WINDOW), np.geomspace(100, 800, BINS)) / 8000)).astype("f4")
MIXING = (0.3 * np.eye(BINS) + np.random.default_rng(0).normal(0, 0.02, (BINS, BINS))).astype("f4")


def describe(kind, precision="fp32"):
    return ModelDescription(
        network=kind,
        settings={},
        framing=Framing(8000, 80, WINDOW, WINDOW // 2),
        front_end=FrontEndSpec("waveform", (WINDOW,)),
        bins=Bins(BINS, 100.0, 240.0),
        decoding=Decoding("softmax", 1, "peak", 0.6),
        context=Context(past=1, future=1, multiple=2, minimum=4) if kind == "context" else Context(),
        state=tuple((delay, BINS) for delay in DELAYS) if kind == "stateful" else (),
        precision=precision,
    )


def truth(kind, features):
    """The scores of one call from zero state."""
    levels = np.log((features.astype(float) @ ANALYSIS) ** 2 + 1)
    padded = np.pad(levels, ((3, 1), (0, 0)))
    shifts = {"frame-wise": (), "context": (1, -1), "stateful": DELAYS}[kind]
    return (levels + sum(padded[3 - shift :][: len(levels)] for shift in shifts)) @ MIXING


def random_features(frames, seed=0):
    return np.random.default_rng(seed).normal(0, 0.1, (frames, WINDOW)).astype(np.float32)


def write_graph(folder, kind="stateful", precision="fp32", *, int32_bias=False, **misdescribed):
    import onnx
    from onnx import TensorProto, helper, numpy_helper

    nodes, constants = [], []

    def constant(value, dtype=np.float32):
        constants.append(numpy_helper.from_array(np.asarray(value, dtype), f"constant{len(constants)}"))
        return constants[-1].name

    def add(op, *inputs, output=None, **attributes):
        nodes.append(helper.make_node(op, inputs, [output or f"{op}{len(nodes)}"], **attributes))
        return nodes[-1].output[0]

    def rows(tensor, start, stop=2**31 - 1, output=None):
        return add("Slice", tensor, *(constant([value], np.int64) for value in (start, stop, 0)), output=output)

    def quantised(tensor, scale):
        step = constant(scale), constant(0, np.int8)
        return add("DequantizeLinear", add("QuantizeLinear", tensor, *step), *step)

    amplitudes = add("MatMul", "features", constant(ANALYSIS))
    total = levels = add("Log", add("Add", add("Mul", amplitudes, amplitudes), constant([[1]])))
    if kind == "context":
        padded = add("Pad", levels, constant([1, 0, 1, 0], np.int64))
        total = add("Add", add("Add", total, rows(padded, 0, -2)), rows(padded, 2))
    for index, delay in enumerate(DELAYS if kind == "stateful" else ()):
        joined = add("Concat", f"state_{index}", levels, axis=0)
        rows(joined, -delay, output=f"next_state_{index}")
        total = add("Add", total, rows(joined, 0, -delay))
    if precision == "fp16":
        half = add("MatMul", add("Cast", total, to=TensorProto.FLOAT16), constant(MIXING, np.float16))
        scores = add("Cast", add("Relu", half), to=TensorProto.FLOAT)
    elif precision == "int8":
        scores = add("MatMul", quantised(total, 0.35), quantised(constant(MIXING), 0.003))
    else:
        scores = add("MatMul", total, constant(MIXING))
    if int32_bias:  # as ONNX Runtime's quantiser writes by default
        bias = add("DequantizeLinear", constant(np.ones(BINS), np.int32), constant(0.01), constant(0, np.int32))
        scores = add("Add", scores, bias)
    add("Identity", scores, output="scores")

    description = describe(kind, precision)
    inputs, outputs = (
        [
            helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)
            for name, shape in zip(names, [("frames", width), *description.state])
        ]
        for names, width in ((description.input_names, WINDOW), (description.output_names, BINS))
    )
    graph = helper.make_graph(nodes, kind, inputs, outputs, constants)
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 16)])
    helper.set_model_props(model, {METADATA_KEY: dataclasses.replace(description, **misdescribed).to_json()})
    path = folder / f"{kind}.{precision}.onnx"
    onnx.save(model, path)
    return path


def torch_network(kind):
    import torch

    from edgepitch.networks.base import Network

    class Twin(Network):
        def __init__(self):
            torch.nn.Module.__init__(self)
            self.description = describe(kind)

        def step(self, features, *state):
            total = levels = ((features @ torch.from_numpy(ANALYSIS)) ** 2 + 1).log()
            if kind == "context":
                padded = torch.nn.functional.pad(levels, (0, 0, 1, 1))
                total = total + padded[:-2] + padded[2:]
            joined = [torch.cat((earlier, levels)) for earlier in state]
            total = total + sum(rows[: len(levels)] for rows in joined)
            return (total @ torch.from_numpy(MIXING), *(rows[len(levels) :] for rows in joined))

        forward = loss = None

    return Twin()
