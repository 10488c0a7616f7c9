import pytest
import torch

from edgepitch.exporting.passes.single_plane_conv import fold_channels_into_plane
from edgepitch.exporting.pipeline import fp32_graph
from edgepitch.networks.registry import create_network
from tests.exporting import toys


@pytest.fixture(scope="module", params=["wide", "narrow"])
def network(request):
    torch.manual_seed(0)
    network = create_network("combnet", {"hearing": request.param, "early": [[1, 1]], "late": [[1, 1]]})
    torch.nn.init.normal_(network.stem.place)
    return network


def test_the_stem_reads_one_plane_and_gives_the_same_scores(network):
    graph = toys.after(fold_channels_into_plane, fp32_graph(network))
    stem = [node for node in graph.nodes if node.op == "Conv" and node.layer.startswith("stem")]
    assert [graph.shapes[node.inputs[0]][1] for node in stem] == [1, 1]
    assert toys.error_of(toys.portable_model(graph), network) < 1e-4


def test_the_stem_s_two_maps_are_declared_equally_long(network):
    first, second = toys.portable_model(toys.after(fold_channels_into_plane, fp32_graph(network))).graph.value_info
    assert first.type == second.type and first.type.tensor_type.shape.dim[2].dim_param


def test_convolutions_over_time_are_left_alone(network):
    graph = toys.after(fold_channels_into_plane, fp32_graph(network))
    blocks = [node for node in graph.nodes if node.op == "Conv" and node.layer.startswith("blocks")]
    assert [graph.shapes[node.inputs[0]][1] for node in blocks] == [16, 16]
