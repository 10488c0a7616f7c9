"""Seeded random causal networks. A faint branch of random layers shifts the pitch of a real tracker."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from tests.exporting.custom.user_models import BINS, HOP, Apply, LogMel, OnWaveform

WIDTH = 8


def recurrent(kind):
    def make(rng):
        layer = kind(WIDTH, WIDTH, int(rng.integers(1, 3)), batch_first=True)
        return Apply(lambda x, layer: layer(x.transpose(1, 2))[0].transpose(1, 2), layer)

    return make


def convolution(rng, **options):
    size, dilation, groups = map(int, (rng.integers(2, 5), rng.choice([1, 2, 5]), rng.choice([1, WIDTH])))
    reach = dilation * (size - 1)
    padding = dict.fromkeys(options, reach)
    return nn.Conv1d(WIDTH, WIDTH, size, dilation=dilation, groups=groups, **padding), reach


def padded_on_the_left(rng):
    (layer, reach), mode = convolution(rng), str(rng.choice(["constant", "replicate"]))
    return Apply(lambda x, layer: layer(F.pad(x, (reach, 0), mode)).tanh(), layer)


def padded_and_cropped(rng):
    layer, reach = convolution(rng, padding=True)
    return Apply(lambda x, layer: F.leaky_relu(layer(x)[..., :-reach]), layer)


def looking_ahead(rng):
    return Apply(
        lambda x, layer: x + layer(x).sigmoid(), nn.Conv1d(WIDTH, WIDTH, int(rng.choice([3, 5])), padding="same")
    )


def pooling(rng):
    pool, size = (F.max_pool1d, F.avg_pool1d)[rng.integers(2)], int(rng.integers(2, 6))
    return Apply(lambda x: pool(F.pad(x, (size - 1, 0)), size, 1))


def strided(rng):
    def down_and_up(x, down, up):
        return x + up(down(F.pad(x, (2, 0))))[..., : x.shape[-1]]

    up = nn.ConvTranspose1d(WIDTH, WIDTH, 4, 2) if rng.random() < 0.5 else nn.Upsample(scale_factor=2)
    return Apply(down_and_up, nn.Conv1d(WIDTH, WIDTH, 3, 2), up)


def running_mean(rng):
    return Apply(lambda x: x - x.cumsum(-1) / torch.arange(1, x.shape[-1] + 1))


def over_a_plane(rng):
    return Apply(lambda x, layer: layer(F.pad(x[:, None], (2, 0))).mean(1), nn.Conv2d(1, 2, 3, padding=(1, 0)))


def normalising(rng):
    return Apply(lambda x, norm: norm(x.transpose(1, 2)).transpose(1, 2), nn.LayerNorm(WIDTH))


def with_a_learnt_first_state(rng):
    first = torch.randn(1, 1, WIDTH)
    return Apply(
        lambda x, gru: gru(x.transpose(1, 2), first)[0].transpose(1, 2), nn.GRU(WIDTH, WIDTH, batch_first=True)
    )


LAYERS = {
    **{kind.__name__: recurrent(kind) for kind in (nn.GRU, nn.LSTM, nn.RNN)},
    **{make.__name__: make for make in (padded_on_the_left, padded_and_cropped, looking_ahead, pooling, strided)},
    **{make.__name__: make for make in (running_mean, over_a_plane, normalising, with_a_learnt_first_state)},
}


class Causal(nn.Module):
    """With no ``names``, the seed chooses the layers too."""

    def __init__(self, seed, names=None):
        super().__init__()
        rng = np.random.default_rng(seed)
        torch.manual_seed(seed)
        self.names = names or [*rng.choice(list(LAYERS), 4)]
        self.tracker, self.head = OnWaveform(pad_mode="constant"), nn.Linear(WIDTH, BINS)
        self.bank = (
            LogMel(WIDTH) if seed % 2 else nn.Sequential(nn.Unflatten(0, (1, 1)), nn.Conv1d(1, WIDTH, 200, HOP, 100))
        )
        self.layers = nn.Sequential(*(LAYERS[name](rng) for name in self.names))

    def forward(self, audio):
        return self.tracker(audio) + self.head(self.layers(self.bank(audio)).transpose(1, 2))
