import pytest
from torch import nn

from edgepitch.exporting.graph import fp32_graph
from edgepitch.exporting.pooled_pairs import with_pairs_pooled
from tests.exporting import toys


def pooled(convolution, pool, float_layers=("layers.0",)):
    network = toys.Chain(convolution, nn.ReLU(), pool)
    graph = with_pairs_pooled(fp32_graph(network), float_layers)
    assert toys.error_of(graph.to_model(), network) < 1e-4
    return [node.op for node in graph.nodes]


@pytest.mark.parametrize("settings", [{}, {"padding": 3}, {"bias": False}])
def test_pooling_in_pairs_becomes_two_convolutions(settings):
    operators = pooled(nn.Conv1d(1, 4, 9, **settings), nn.MaxPool1d(2))
    assert operators.count("Conv") == 2 and "MaxPool" not in operators


@pytest.mark.parametrize(
    ("taps", "pool"),
    [
        (8, nn.MaxPool1d(2)),
        (9, nn.MaxPool1d(4)),
        (9, nn.MaxPool1d(2, stride=1)),
        (9, nn.MaxPool1d(2, padding=1)),
        (9, nn.MaxPool1d(2, dilation=3)),
    ],
)
def test_other_pooling_is_left_alone(taps, pool):
    assert "MaxPool" in pooled(nn.Conv1d(1, 4, taps), pool)


def test_an_int8_layer_keeps_its_pool():
    assert "MaxPool" in pooled(nn.Conv1d(1, 4, 9), nn.MaxPool1d(2), float_layers=())
