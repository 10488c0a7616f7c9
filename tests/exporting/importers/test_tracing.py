import numpy as np
import onnx
import pytest
import torch
from torch import nn

from edgepitch import EdgepitchError
from edgepitch.exporting.pipeline import fp32_graph, write_fp32
from edgepitch.exporting.precision.layers import layer_names, total_macs
from edgepitch.model_files.metadata import read_description
from edgepitch.networks.registry import create_network
from tests.exporting import toys


def test_the_file_is_valid_describes_itself_and_has_one_dynamic_axis(tmp_path):
    network = toys.crepe_like()
    path = write_fp32(network, tmp_path / "toy.onnx")
    model = onnx.load(path)
    onnx.checker.check_model(model, full_check=True)
    assert read_description(path) == network.description
    assert (model.ir_version, [opset.version for opset in model.opset_import]) == (8, [16])
    assert [size.dim_param or size.dim_value for size in model.graph.input[0].type.tensor_type.shape.dim] == [
        "frames",
        256,
    ]
    assert toys.error_of(model, network) < 1e-5


def test_padding_joins_its_convolution_which_becomes_2d():
    model = toys.portable_model(fp32_graph(toys.crepe_like()))
    assert "Pad" not in toys.operators(model)
    kernels = [
        onnx.helper.get_node_attr_value(node, "kernel_shape") for node in model.graph.node if node.op_type == "Conv"
    ]
    assert kernels == [[1, 16], [1, 8]]


def test_padding_with_another_value_stays():
    network = toys.Chain(nn.ConstantPad1d(3, 1.0), nn.Conv1d(1, 2, 7))
    assert toys.error_of(toys.portable_model(fp32_graph(network)), network) < 1e-5


def test_layer_normalisation_is_spelt_out():
    norm = nn.LayerNorm([4, 250])
    nn.init.normal_(norm.weight), nn.init.normal_(norm.bias)
    network = toys.Chain(nn.Conv1d(1, 4, 7), norm)
    model = toys.portable_model(fp32_graph(network))
    assert "LayerNormalization" not in toys.operators(model)
    assert toys.error_of(model, network) < 1e-5


def test_a_stateful_graph_computes_no_shapes():
    network = create_network("combnet").eval()
    model = toys.portable_model(fp32_graph(network))
    assert not {"Shape", "If", "Identity", "Constant", "Expand"} & set(toys.operators(model))
    assert toys.error_of(model, network) < 1e-4


def test_layers_carry_their_module_names_and_their_costs():
    network = toys.crepe_like()
    network.fp32_modules = ("layers",)
    graph = fp32_graph(network)
    assert layer_names(graph) == ["layers.0", "layers.5", "head"]
    assert {"layers.0", "layers.5"} <= graph.pinned and "head" not in graph.pinned
    assert total_macs(graph) == 121 * 16 * 16 + 60 * 16 * 16 * 8 + 15 * 16 * 64


def test_only_constants_that_lose_nothing_are_stored_as_float16():
    network = toys.Chain(nn.Conv1d(1, 64, 32, stride=32))
    full = toys.portable_model(fp32_graph(network))
    compact = toys.portable_model(fp32_graph(network.half().float()))

    def halves(model):
        return [list(tensor.dims) for tensor in model.graph.initializer if tensor.data_type == onnx.TensorProto.FLOAT16]

    assert halves(full) == []
    assert halves(compact) == [[512, 64]]  # not the convolution's, which TensorRT 8.5 would refuse
    assert toys.error_of(compact, network) < 1e-5


def test_a_frozen_length_is_refused():
    frozen = toys.Apply(lambda x: x + torch.from_numpy(np.zeros((len(x), 1, 1), np.float32)))
    with pytest.raises(EdgepitchError, match="Python arithmetic"):
        fp32_graph(toys.Chain(frozen))


def test_an_operation_that_onnx_lacks_is_refused():
    with pytest.raises(EdgepitchError, match="front end"):
        fp32_graph(toys.Chain(toys.Apply(lambda x: torch.fft.rfft(x).abs())))
