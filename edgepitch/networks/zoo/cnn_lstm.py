"""The multi-branch CNN-LSTM: five neighbouring frames of LP residual, read along their length by an LSTM.

The paper names the parts and the size, 1.79 M parameters. One block of each kind, with the neighbours as channels, is
the reconstruction that has that size.
"""

from __future__ import annotations

from typing import Callable, Sequence

import torch
from torch import Tensor, nn

from edgepitch.description import Bins, Context, Decoding, Framing, FrontEndSpec, ModelDescription
from edgepitch.networks.base import Network
from edgepitch.networks.blocks.layers import Snake, named
from edgepitch.networks.blocks.losses import one_hot_categorical_loss
from edgepitch.networks.blocks.settings import check_choice, scaled

WINDOW = 640
LP_ORDER = 14
NEIGHBOURS = 2
FILTERS = 64
HIDDEN = 512
#: The paper's classes 1 to 299. Its class 0 means unvoiced.
BINS = Bins(299, 10 * 2 ** (2027.37 / 1200), 20.0)

INPUTS = {
    "l1-residual": FrontEndSpec("lp_residual", (WINDOW - LP_ORDER,), {"order": LP_ORDER, "norm": 1}),
    "l2-residual": FrontEndSpec("lp_residual", (WINDOW - LP_ORDER,), {"order": LP_ORDER, "norm": 2}),
    "waveform": FrontEndSpec("peak_scaled", (WINDOW,)),
    "spectrum": FrontEndSpec("peak_scaled", (512,), {"dft": 1024}),
}


class Sine(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.sin()


ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {"relu": nn.ReLU, "snake": Snake, "sine": Sine}


def _strided_conv(inputs: int, filters: int, kernel: int) -> nn.Conv1d:
    """Starts with He's weights and no bias, since a residual's few pulses would be lost under the default ones."""
    conv = nn.Conv1d(inputs, filters, kernel, stride=2, padding=kernel // 2)
    nn.init.kaiming_normal_(conv.weight)
    nn.init.zeros_(conv.get_parameter("bias"))
    return conv


class Branches(nn.Module):
    def __init__(self, inputs: int, filters: int, kernels: Sequence[int], activation: str) -> None:
        super().__init__()
        self.branches = nn.ModuleList(
            named(
                conv=_strided_conv(inputs, filters, kernel),
                activation=ACTIVATIONS[activation](),
                dropout=nn.Dropout(0.25),
            )
            for kernel in kernels
        )

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([branch(x) for branch in self.branches], 1)


class VoicingLast(nn.Module):
    """Trades the unvoiced class for a last column: the log odds of all the other classes against it."""

    def forward(self, classes: Tensor) -> Tensor:
        unvoiced, pitch = classes[..., :1], classes[..., 1:]
        # Spelled out, since a runtime's own log-sum-exp need not guard against overflow.
        peak = pitch.amax(-1, keepdim=True)
        voiced = peak + (pitch - peak).exp().sum(-1, keepdim=True).log()
        return torch.cat((pitch, voiced - unvoiced), -1)


def _with_neighbours(features: Tensor) -> Tensor:
    """``[clips, frames, length]`` to ``[clips, frames, 5, length]``, oldest first, repeating the outermost frames."""
    padded = torch.cat([features[:, :1]] * NEIGHBOURS + [features] + [features[:, -1:]] * NEIGHBOURS, 1)
    extra = 2 * NEIGHBOURS
    return torch.stack([padded[:, start : start - extra or None] for start in range(extra + 1)], 2)


def _long_memory_lstm(inputs: int, hidden: int) -> nn.LSTM:
    """Gates start at time constants of up to a frame. By default, cells forget within a fraction of a pitch period."""
    lstm = nn.LSTM(inputs, hidden)
    with torch.no_grad():
        input_gate, forget_gate, _, _ = lstm.get_parameter("bias_hh_l0").chunk(4)
        forget_gate.copy_(torch.linspace(0, 5, hidden))
        input_gate.copy_(-forget_gate / 2)
    return lstm


class CnnLstm(Network):
    paper = "Robust pitch estimation using multi-branch CNN-LSTM and 1-norm LP residual"

    def __init__(self, name: str, input: str = "l1-residual", activation: str = "relu", width: float = 1.0) -> None:
        super().__init__(name)
        check_choice("input", input, INPUTS)
        check_choice("activation", activation, ACTIVATIONS)
        filters, hidden = scaled((FILTERS, HIDDEN), width)
        self.blocks = nn.Sequential(
            Branches(2 * NEIGHBOURS + 1, filters, (5, 9, 15), activation),
            Branches(3 * filters, filters, (3, 5, 7), activation),
        )
        self.lstm = _long_memory_lstm(3 * filters, hidden)
        self.head = nn.Linear(hidden, 1 + BINS.count)
        self.voicing = VoicingLast()
        self.description = ModelDescription(
            name,
            {"input": input, "activation": activation, "width": width},
            Framing(16000, 160, WINDOW, WINDOW // 2),
            INPUTS[input],
            BINS,
            Decoding("softmax", 4, "head", threshold=0.5),
            Context(past=NEIGHBOURS, future=NEIGHBOURS),
        )

    def forward(self, features: Tensor) -> Tensor:
        stacked = _with_neighbours(features) if features.ndim == 3 else features
        positions = self.blocks(stacked.flatten(0, 1)).permute(2, 0, 1)
        _, (last, _) = self.lstm(positions)
        scores = self.voicing(self.head(last.squeeze(0)))
        return scores.reshape(features.shape[0], -1, self.description.score_width)

    def worth_learning(self, features: Tensor, hz: Tensor) -> tuple[Tensor, Tensor]:
        """The labelled frames, each stacked with its neighbours. Scoring those too would cost five times as much."""
        labelled = ~hz.isnan().all(dim=0)
        return (_with_neighbours(features)[:, labelled], hz[:, labelled]) if labelled.any() else (features, hz)

    def loss(self, scores: Tensor, hz: Tensor) -> Tensor:
        return one_hot_categorical_loss(scores[..., :-1], scores[..., -1], hz, BINS)


NETWORKS = {"cnn-lstm": CnnLstm}
