"""combnet on the kernel's layers, for batches of clips. Tests hold its scores and gradients to the network's own."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from edgepitch.backends.native.library import is_built, library
from edgepitch.networks.base import Network
from edgepitch.networks.zoo.comb_inputs import ESTIMATES
from edgepitch.networks.zoo.comb_layout import stem_of, templates_of
from edgepitch.networks.zoo.combnet import CombNet
from edgepitch.training.native import layers
from edgepitch.training.native.layers import LANES, Layer, Term

_PANEL = 3 * LANES


def on_the_kernel(network: Network) -> nn.Module | None:
    """A faster module with the same parameters and results, if the kernel can train this network here."""
    if not (isinstance(network, CombNet) and is_built() and library().ep_can_learn() & 1):
        return None
    fits = network.stem.bands.out_channels % LANES == network.memory.lstm.hidden_size % LANES == 0
    return KernelCombNet(network) if fits else None


class _Evidence:
    """The fixed templates as panels that skip their rows of zeros, and where the stem finds their results."""

    def __init__(self, network: CombNet) -> None:
        untuned = copy.deepcopy(network)
        nn.init.zeros_(untuned.evidence.long_combs.bass)
        templates = templates_of(untuned)
        matrix = nn.functional.pad(templates.matrix, (0, -templates.matrix.shape[1] % _PANEL))
        self._width = matrix.shape[1]
        self._panels = [self._panel(matrix, first) for first in range(0, self._width, _PANEL)]
        (_, places, kinds), (_, combs, positions, group) = templates.bands.shape, templates.combs.shape
        *starts, overview = (places * kinds + comb * positions * group for comb in range(combs + 1))
        self._overview = slice(overview, templates.matrix.shape[1])
        bands = Term(0, kinds, (places - positions + 1) * kinds)
        self.stem_terms = [bands, *(Term(start, group, group) for start in starts)]

    def _panel(self, matrix: Tensor, first: int) -> Layer:
        panel = matrix[:, first : first + _PANEL]
        used = panel.any(dim=1)
        runs = np.flatnonzero(np.diff(used.numpy(), prepend=False, append=False)).reshape(-1, 2)
        terms = [Term(start, len(matrix), stop - start) for start, stop in runs.tolist()]
        return Layer(terms, panel[used], output=first, output_stride=self._width)

    def __call__(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """All the evidence, with a row for each frame, and the overview within it."""
        evidence = layers.apply_layers(self._panels, features.contiguous(), features.shape[1], self._width)
        return evidence.flatten(0, 1), evidence[..., self._overview]


class _Stem(torch.autograd.Function):
    """``bass`` is the learnt correction to the long combs, ``[frames, combs, lowest positions, group]``."""

    @staticmethod
    def forward(
        context: Any, evidence: Tensor, terms: list[Term], bass: Tensor, weights: Tensor, bias: Tensor
    ) -> Tensor:
        for comb, term in zip(bass.unbind(1), terms[1:]):
            evidence[:, term.offset : term.offset + comb[0].numel()] += comb.flatten(1)
        context.layer = Layer(terms, weights, bias, rectified=True)
        context.bass_shape, context.first_comb = bass.shape, terms[0].depth
        y = layers.apply_layers([context.layer], evidence, *bias.shape)
        context.save_for_backward(evidence, weights, y)
        return y

    @staticmethod
    def backward(context: Any, d_y: Tensor) -> tuple[Tensor | None, ...]:
        evidence, weights, y = context.saved_tensors
        _, combs, positions, group = context.bass_shape
        torch.ops.aten.threshold_backward.grad_input(d_y, y, 0, grad_input=d_y)
        d_bass = d_y[:, :positions].contiguous() @ weights[context.first_comb :][: combs * group].T
        d_weights = layers.weights_gradient(context.layer, evidence, d_y, len(weights))
        return None, None, d_bass.unflatten(2, (combs, group)).transpose(1, 2), d_weights, d_y.sum(0)


class KernelCombNet(nn.Module):
    """Follows ``CombNet._advance``."""

    def __init__(self, network: CombNet) -> None:
        super().__init__()
        self.network, self._evidence = network, _Evidence(network)

    def forward(self, features: Tensor) -> Tensor:
        network, group = self.network, self.network.hearing.group
        evidence, overview = self._evidence(features)
        x = _Stem.apply(evidence, self._evidence.stem_terms, self._bass(features), *stem_of(network))
        x = x.unflatten(0, features.shape[:2])
        block: Any
        for index, block in enumerate(network.blocks):
            if index == network.memory_at:
                x, recalled = self._remember(x, overview, network.first_memory(features))
            x = layers.block(x, *block.conv.parameters(), block.delay, block.conv.dilation[1])
        x, strongest, _ = layers.strongest(x, 0)
        head = layers.linear(x, network.head.weight.flatten(1), network.head.get_parameter("bias"))
        outputs = head[..., : network.head.out_channels].unflatten(-1, (-1, group)).transpose(2, 3).flatten(3)
        logits, offsets = outputs.split(ESTIMATES, dim=2)
        certainty = logits.detach().softmax(dim=-1).amax(dim=-1)
        clues = _dense(network.voicing[0], torch.cat((strongest, recalled, overview, certainty), dim=-1)).relu()
        return torch.cat((logits, offsets, network.voicing[2](clues).unsqueeze(-1)), dim=-1).flatten(2)

    def _bass(self, features: Tensor) -> Tensor:
        bass = self.network.evidence.long_combs.bass
        correction = features[..., : len(bass)].flatten(0, 1) @ bass.flatten(1)
        return correction.view(len(correction), -1, self.network.hearing.group, bass.shape[2]).transpose(2, 3)

    def _remember(self, x: Tensor, overview: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
        memory = self.network.memory
        x, strongest, salience = layers.strongest(x, self.network.hearing.group)
        heard = _dense(memory.read, torch.cat((strongest, salience.flatten(2), overview), dim=-1)).relu()
        from_input, recurrent, input_bias, recurrent_bias = memory.lstm.parameters()
        sums = layers.linear(heard.transpose(0, 1).contiguous(), from_input, input_bias + recurrent_bias)
        hidden, cell = layers.lstm(sums, recurrent, first)
        self.network.keep_memory(hidden[-1:], cell)
        recalled = hidden.transpose(0, 1).contiguous()
        factors = (_dense(layer, recalled) for layer in (memory.scale, memory.shift, memory.gain))
        return layers.reweight(x, *factors), recalled


def _dense(layer: Any, x: Tensor) -> Tensor:
    return layers.linear(x, layer.weight, layer.bias)[..., : layer.out_features]
