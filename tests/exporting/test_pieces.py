import numpy as np
import pytest
from torch import nn

from edgepitch.exporting.calibration import calibrate
from edgepitch.exporting.graph import fp32_graph
from edgepitch.exporting.int8_cpu import cpu_graph
from edgepitch.exporting.long_kernels import Blocks, with_block_convolutions
from edgepitch.exporting.overlap import with_overlap_shared
from edgepitch.exporting.pieces import with_norms_in_pieces
from edgepitch.exporting.running import onnx_step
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
    graph = with_overlap_shared(with_block_convolutions(graph, plans), ["layers.0"])
    return cpu_graph(graph, calibrate(graph, toys.calls(network)), ["layers.0"])


def test_only_large_norms_are_cut_up(whole):
    assert toys.operators(with_norms_in_pieces(whole).to_model()).count("LayerNormalization") == 16 + 16 + 1


@pytest.mark.parametrize("frames", [1, 15, 16, 23])
def test_any_number_of_frames_gives_the_same_scores(network, whole, frames):
    features = [toys.calls(network)[1].features[:frames]]
    expected = onnx_step(whole.to_model())(features)
    np.testing.assert_array_equal(onnx_step(with_norms_in_pieces(whole).to_model())(features), expected)
