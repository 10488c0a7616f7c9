import numpy as np
import pytest
from torch import nn

from edgepitch.exporting.core.execution import onnx_step, torch_step
from edgepitch.exporting.cpu_int8.shared_first_conv import share_first_conv
from edgepitch.exporting.pipeline import fp32_graph
from tests.exporting import toys

FIRST = ("layers.0",)


def block(pool, standardise=False, **settings):
    return toys.Chain(nn.Conv1d(1, 4, 8, **settings), nn.ReLU(), pool, standardise=standardise)


def consecutive(network):
    return toys.calls(network)[1].features.copy()


def with_one_sample_changed(network):
    frames = consecutive(network)
    frames[-1, 0] += 1
    return frames


def shuffled(network):
    return np.random.default_rng(0).permutation(consecutive(network))


def alone(network):
    return consecutive(network)[:1]


@pytest.mark.parametrize("pool", [nn.MaxPool1d(2), nn.MaxPool1d(3), nn.MaxPool1d(3, stride=2, dilation=2)])
@pytest.mark.parametrize("frames", [consecutive, with_one_sample_changed, shuffled, alone])
def test_any_frames_give_the_same_scores(pool, frames):
    network = block(pool)
    step = onnx_step(toys.after(share_first_conv, fp32_graph(network), FIRST).to_model())
    np.testing.assert_allclose(step([frames(network)]), torch_step(network)([frames(network)]), atol=1e-5)


@pytest.mark.parametrize(("frames", "new_samples"), [(consecutive, 80), (shuffled, toys.WINDOW)])
def test_a_sample_that_frames_share_is_convolved_once(frames, new_samples):
    network = block(nn.MaxPool1d(2))
    graph, given = toys.after(share_first_conv, fp32_graph(network), FIRST), frames(network)
    (conv,) = (node for node in graph.nodes if node.op == "Conv")
    _, convolved = onnx_step(graph.to_model(probes=conv.inputs[:1]))([given])
    assert convolved.size == toys.WINDOW + (len(given) - 1) * new_samples


@pytest.mark.parametrize(
    ("network", "float_layers"),
    [
        (block(nn.MaxPool1d(2)), ()),
        (block(nn.MaxPool1d(2), standardise=True), FIRST),
        (block(nn.MaxPool1d(2), padding=2), FIRST),
        (block(nn.MaxPool1d(2), stride=2), FIRST),
        (block(nn.MaxPool1d(2, padding=1)), FIRST),
        (block(nn.MaxPool1d(2, ceil_mode=True)), FIRST),
        (block(nn.AvgPool1d(2)), FIRST),
    ],
)
def test_other_openings_are_left_alone(network, float_layers):
    graph = fp32_graph(network)
    assert toys.after(share_first_conv, graph, float_layers) is graph
