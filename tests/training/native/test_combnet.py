import pytest

torch = pytest.importorskip("torch")

from edgepitch.networks.registry import create_network  # noqa: E402
from edgepitch.training.native.combnet import on_the_kernel  # noqa: E402
from tests.native.building import needs_kernel  # noqa: E402

pytestmark = needs_kernel


@pytest.mark.parametrize(
    "settings",
    [
        {"hearing": "full", "channels": 24, "early": [[1, 1], [2, 1]], "late": [[3, 1], [1, 1]]},
        {"hearing": "full", "channels": 8, "memory": 16, "early": [[30, 7]], "late": [[64, 64], [1, 2]]},
        {"hearing": "narrow", "channels": 40, "memory": 8, "early": [[1, 3]], "late": [[8, 12]]},
        {},
    ],
)
def test_scores_and_gradients_are_those_of_the_network(settings):
    torch.manual_seed(0)
    network = create_network("combnet", settings).train()
    with torch.no_grad():
        for parameter in network.parameters():
            parameter += 0.02 * torch.randn_like(parameter)
    features = 0.3 * torch.rand(2, 53, *network.description.front_end.shape)
    direction = torch.randn(2, 53, network.description.score_width)
    results = []
    for module in (network, on_the_kernel(network)):
        scores = module(features)
        results.append([scores, *torch.autograd.grad((scores * direction).sum(), list(network.parameters()))])
    for name, expected, found in zip(["scores", *dict(network.named_parameters())], *results):
        assert (found - expected).norm() < 2e-3 * expected.norm(), name


def test_other_networks_and_odd_widths_stay_on_pytorch():
    assert on_the_kernel(create_network("combnet", {"channels": 12})) is None
    assert on_the_kernel(create_network("etri", {})) is None
