import torch

from edgepitch.training.soap import Soap


def remaining_error(optimiser_class):
    """Least squares on strongly correlated inputs, which is what slows Adam."""
    torch.manual_seed(0)
    inputs = torch.randn(256, 12) * torch.logspace(0, -2, 12) @ torch.linalg.qr(torch.randn(12, 12)).Q
    targets, layer = inputs @ torch.randn(12, 4), torch.nn.Linear(12, 4)
    optimiser = optimiser_class(layer.parameters(), lr=0.03, betas=(0.9, 0.99), weight_decay=0)
    for _ in range(200):
        optimiser.zero_grad()
        loss = (layer(inputs) - targets).square().mean()
        loss.backward()
        optimiser.step()
    return loss.item()


def test_it_converges_far_sooner_than_adam_on_an_ill_conditioned_problem():
    assert remaining_error(Soap) < remaining_error(torch.optim.AdamW) / 10
