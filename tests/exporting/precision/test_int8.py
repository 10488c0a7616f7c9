import platform
import shutil
import subprocess
import sys

import numpy as np
import onnx
import pytest
import torch
from onnx import numpy_helper
from torch import nn

from edgepitch import EdgepitchError
from edgepitch.exporting.core.execution import onnx_step
from edgepitch.exporting.cpu_int8.quantise import quantise_for_cpu
from edgepitch.exporting.pipeline import fp32_graph
from edgepitch.exporting.precision.calibration import calibrate
from edgepitch.exporting.precision.channel_equalisation import equalise_channels
from edgepitch.exporting.precision.int8_tensorrt import insert_qdq
from edgepitch.exporting.precision.weights import rounded_weights
from edgepitch.model_files.metadata import read_description
from tests.exporting import toys

INTEGER_PRODUCTS = {"MatMulIntegerToFloat", "QLinearMatMul", "QGemm"}


def quantised(rewrite, network, graph=None):
    graph = graph or fp32_graph(network)
    return toys.after(rewrite, graph, calibrate(graph, toys.calls(network)), ()).to_model()


def test_every_layer_runs_on_an_integer_kernel(tmp_path):
    network = toys.crepe_like()
    model = quantised(quantise_for_cpu, network)
    running = toys.optimised_operators(model, tmp_path)
    assert running.count("QLinearConv") >= 2 and INTEGER_PRODUCTS.intersection(running)
    assert not {"Conv", "FusedConv", "MatMul", "Gemm"}.intersection(running)
    assert 0 < toys.error_of(model, network) < 0.06


def test_the_cpu_form_stays_in_bytes_between_layers(tmp_path):
    running = toys.optimised_operators(quantised(quantise_for_cpu, toys.crepe_like()), tmp_path)
    assert running.count("QuantizeLinear") == 1
    assert not {"DequantizeLinear", "Relu", "BatchNormalization"}.intersection(running)
    first, last = running.index("QLinearConv"), len(running) - running[::-1].index("QLinearConv")
    assert "Transpose" not in running[first:last]


class Branches(nn.Module):
    def __init__(self):
        super().__init__()
        self.left, self.right = nn.Conv1d(8, 8, 3, padding=1), nn.Conv1d(8, 8, 3, padding=1, groups=2)

    def forward(self, x):
        return torch.cat(((self.left(x) + x).relu(), self.right(x), x), dim=1)


def test_sums_joins_groups_and_whole_map_norms_survive_the_cpu_form():
    norm = nn.LayerNorm([8, 14])
    nn.init.normal_(norm.weight)
    network = toys.Chain(nn.Conv1d(1, 8, 16, stride=16), nn.ReLU(), Branches(), nn.Conv1d(24, 8, 3), norm)
    model = quantised(quantise_for_cpu, network)
    assert {"QLinearAdd", "QLinearConcat", "LayerNormalization"} <= set(toys.operators(model))
    assert toys.error_of(model, network) < 0.08


def test_balancing_changes_nothing_in_float_and_rescues_uneven_channels():
    network = toys.crepe_like()
    convolution, norm = network.layers[0], network.layers[2]
    convolution.weight.data[0] *= 300
    norm.weight.data[0] /= 300
    graph = toys.after(equalise_channels, fp32_graph(network), toys.calls(network))
    assert toys.error_of(graph.to_model(), network) < 1e-5
    assert toys.error_of(quantised(quantise_for_cpu, network, graph), network) < 0.06
    assert toys.error_of(quantised(quantise_for_cpu, network), network) > 0.2


def test_a_layer_that_reads_raw_samples_stays_in_float(export_network):
    layers = (
        nn.Conv1d(1, 8, 16, bias=False),
        nn.ReLU(),
        nn.LayerNorm([8, 241], eps=1e-12),
        nn.Conv1d(8, 8, 16, stride=8),
    )
    network = toys.Chain(*layers, standardise=False)
    for file in export_network(network, precision="int8").files.values():
        assert list(file.float_layers) == ["layers.0"]
        assert toys.error_of(onnx.load(file.path), network, toys.audio(seed=3) / 300) < 0.1


def test_two_biases_in_a_row_are_both_added(export_network):
    offsets = torch.randn(32)
    network = toys.Chain(nn.Flatten(), nn.Linear(toys.WINDOW, 32), toys.Apply(lambda x: x + offsets))
    model = onnx.load(export_network(network, precision="int8").paths["int8-cpu"])
    assert toys.error_of(model, network) < 0.05


def with_cancellation(*layers):
    """The first layer's input has a large offset, which its bias removes."""
    first = nn.Conv1d(1, 8, 16, stride=4)
    first.bias.data -= 200 * first.weight.data.sum(dim=(1, 2))
    network = toys.Chain(toys.Apply(lambda x: x + 200), first, *layers)
    return network


def test_the_sensitive_layer_alone_stays_in_float_and_is_named(export_network):
    report = export_network(with_cancellation(nn.Conv1d(8, 8, 8), nn.ReLU()), precision="int8")
    for file in report.files.values():
        assert file.float_layers == {"layers.1": "too sensitive for INT8"}
        assert read_description(file.path).float_layers == ("layers.1",)
    assert "layers.1: too sensitive for INT8" in str(report)


def test_int8_that_cannot_hold_is_an_error_and_never_a_float_file(export_network, tmp_path):
    network = with_cancellation()
    network.fp32_modules = ("head",)
    with pytest.raises(EdgepitchError, match=r"toy\.int8\.onnx was not written.*--precision fp32,fp16"):
        export_network(network, precision="fp32,int8")
    assert not list(tmp_path.iterdir())
    network.fp32_modules = ("head", "layers")
    with pytest.raises(EdgepitchError, match="No layer can run in INT8"):
        export_network(network, precision="int8")


def test_dead_channels_get_positive_scales():
    for weights in (np.zeros((2, 3), np.float32), np.array([[0, 0], [1, -1]], np.float32)):
        assert (rounded_weights(weights, axis=0)[1] > 0).all()


def test_no_pair_of_products_can_saturate_16_bits():
    network = toys.crepe_like()
    stored = [numpy_helper.to_array(tensor) for tensor in quantised(quantise_for_cpu, network).graph.initializer]
    largest = [np.abs(value.astype(int)).max() for value in stored if value.dtype == np.int8]
    model = quantised(insert_qdq, network)
    constants = {tensor.name: numpy_helper.to_array(tensor) for tensor in model.graph.initializer}
    for node in model.graph.node:
        if node.op_type == "QuantizeLinear" and node.input[0] in constants:
            weights = np.moveaxis(constants[node.input[0]], onnx.helper.get_node_attr_value(node, "axis"), -1)
            largest.append(np.abs(np.rint(weights / constants[node.input[1]])).max())
    assert 2 * 255 * max(largest) == 32640 <= np.iinfo(np.int16).max


RUN_MODELS = """
import sys, numpy, onnxruntime
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = 1
for path in sys.argv[2:]:
    scores, = onnxruntime.InferenceSession(path, options).run(None, {"features": numpy.load(sys.argv[1])})
    numpy.save(path + ".npy", scores)
"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("valgrind") or platform.machine() != "x86_64", reason="needs valgrind on x86")
def test_int8_is_right_on_a_cpu_without_vnni(tmp_path, monkeypatch):
    """Valgrind's CPU has AVX2 and no VNNI. Full 8-bit weights go wrong on it, which shows that the test can fail."""
    network = toys.crepe_like()
    network.layers[0].weight.data.sign_()  # every weight at the limit
    features = toys.calls(network)[1].features[:4]
    models = {"int8": quantised(insert_qdq, network), "int8-cpu": quantised(quantise_for_cpu, network)}
    monkeypatch.setattr("edgepitch.exporting.precision.weights.WEIGHT_LIMIT", 127)
    models["full-range"] = quantised(quantise_for_cpu, network)
    np.save(tmp_path / "features.npy", features)
    for name, model in models.items():
        onnx.save(model, tmp_path / name)
    command = ["valgrind", "-q", "--tool=none", sys.executable, "-c", RUN_MODELS, "features.npy", *models]
    subprocess.run(command, cwd=tmp_path, check=True)

    exact = onnx_step(fp32_graph(network).to_model())([features])[0]
    errors = {name: (np.load(tmp_path / f"{name}.npy") - exact).std() / exact.std() for name in models}
    assert max(errors["int8"], errors["int8-cpu"]) < 0.06 < errors["full-range"]
