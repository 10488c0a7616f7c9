import numpy as np
import pytest
from torch import nn

from edgepitch.exporting.core.execution import onnx_step
from edgepitch.exporting.cpu_int8.chunked_layer_norm import chunk_layer_norms
from edgepitch.exporting.cpu_int8.fourier_conv import Blocks, use_fourier_convs
from edgepitch.exporting.cpu_int8.quantise import quantise_for_cpu
from edgepitch.exporting.cpu_int8.shared_first_conv import share_first_conv
from edgepitch.exporting.pipeline import fp32_graph
from edgepitch.exporting.precision.calibration import calibrate
from tests.exporting import toys


@pytest.fixture(scope="module")
def network():
    return toys.Chain(
        *(nn.Conv1d(1, 40, 9), nn.ReLU(), nn.MaxPool1d(2), nn.LayerNorm([40, 124])),
        *(nn.Conv1d(40, 40, 5), nn.ReLU(), nn.LayerNorm([40, 120])),
        *(nn.Conv1d(40, 4, 5), nn.ReLU(), nn.LayerNorm([4, 116]), nn.Conv1d(4, 4, 5)),
        standardise=False,
    )


@pytest.fixture(scope="module")
def whole(network):
    graph = fp32_graph(network)
    plans = {node: Blocks(1, 124, 120) for node in graph.nodes if node.layer in ("layers.4", "layers.7")}
    graph = toys.after(share_first_conv, toys.after(use_fourier_convs, graph, plans), ["layers.0"])
    return toys.after(quantise_for_cpu, graph, calibrate(graph, toys.calls(network)), ["layers.0"])


def test_only_large_norms_are_cut_up(whole):
    assert toys.operators(toys.after(chunk_layer_norms, whole).to_model()).count("LayerNormalization") == 16 + 16 + 1


@pytest.mark.parametrize("frames", [1, 15, 16, 23])
def test_any_number_of_frames_gives_the_same_scores(network, whole, frames):
    features = [toys.calls(network)[1].features[:frames]]
    expected = onnx_step(whole.to_model())(features)
    np.testing.assert_array_equal(onnx_step(toys.after(chunk_layer_norms, whole).to_model())(features), expected)
