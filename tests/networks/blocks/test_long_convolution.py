import pytest
import torch

from edgepitch.networks.blocks.long_convolution import LongConvolution


@pytest.mark.parametrize("stride", [1, 4])
@pytest.mark.parametrize("length", [32, 35, 64, 66, 97, 225])
def test_training_takes_another_route_to_the_same_values_and_gradients(length, stride):
    torch.manual_seed(0)
    layer, x = LongConvolution(3, 5, 32, stride), torch.randn(2, 3, length, requires_grad=True)
    direction = torch.randn(2, 5, (length - 32) // stride + 1)
    fast, plain = (layer.train(training)(x) for training in (True, False))
    torch.testing.assert_close(fast, plain, atol=1e-4, rtol=0)
    gradients = [torch.autograd.grad(y, (x, layer.weight, layer.bias), direction) for y in (fast, plain)]
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=0)
