import numpy as np
import onnx
from torch import nn

from edgepitch.exporting.pipeline import fp32_graph
from edgepitch.exporting.precision.calibration import calibrate
from edgepitch.exporting.precision.fp16 import as_on_a_gpu, convert_to_fp16
from tests.exporting import toys


def result_types(path):
    graph = onnx.shape_inference.infer_shapes(onnx.load(path), strict_mode=True).graph
    types = {value.name: value.type.tensor_type.elem_type for value in (*graph.value_info, *graph.output)}
    return {node.op_type: types[node.output[0]] for node in graph.node}


def overflowing():
    network = toys.Chain(nn.Conv1d(1, 4, 8), nn.ReLU(), nn.Conv1d(4, 4, 8), nn.ReLU(), nn.Conv1d(4, 4, 8))
    network.layers[0].weight.data *= 1e5
    network.layers[2].weight.data /= 1e3
    return network


def test_convolutions_are_half_and_statistics_are_not(export_network):
    network = toys.Chain(nn.Conv1d(1, 4, 7), nn.ReLU(), nn.LayerNorm([4, 250]))
    types = result_types(export_network(network, precision="fp16").paths["fp16"])
    assert {types[op] for op in ("Conv", "Relu", "MatMul")} == {onnx.TensorProto.FLOAT16}
    assert {types[op] for op in ("ReduceMean", "Pow", "Sqrt", "Div")} == {onnx.TensorProto.FLOAT}


def test_the_check_sees_an_overflow_as_a_gpu_would():
    network = overflowing()
    graph = fp32_graph(network)
    reckless = toys.after(convert_to_fp16, graph, calibrate(graph, toys.calls(network)), float_layers=())
    with np.errstate(invalid="ignore"):
        assert not toys.error_of(as_on_a_gpu(reckless).to_model(), network) < 1


def test_layers_that_would_overflow_stay_in_fp32(export_network):
    file = export_network(overflowing(), precision="fp16").files["fp16"]
    assert list(file.float_layers) == ["layers.0", "layers.2"]
    assert "overflow" in file.float_layers["layers.0"]
