"""combnet, our own causal network.

Fixed templates describe every candidate pitch in the same terms, so small convolutions over time and pitch share their
weights across the whole range. Halfway, an LSTM reads a summary of each frame and hands back what it remembers of the
source: its level, timbre and register. That is what keeps it on one voice among others.

Each 20 ms frame gives two estimates, 10 ms apart, which halves the cost. Maps are
``[clips, channels, frames, positions]``, where a position stands for one candidate or for a group of neighbours.
"""

from __future__ import annotations

import dataclasses
from typing import Any, Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from edgepitch.description import Decoding, ModelDescription
from edgepitch.errors import EdgepitchError
from edgepitch.networks.base import Network
from edgepitch.networks.blocks.settings import check_choice
from edgepitch.networks.zoo.comb_evidence import Evidence, Stem
from edgepitch.networks.zoo.comb_inputs import ESTIMATES, INPUTS, Inputs

CONTINUED_SHARE = 0.25


class CausalBlock(nn.Module):
    """A residual convolution over this frame and one earlier frame."""

    def __init__(self, channels: int, delay: int, spread: int) -> None:
        super().__init__()
        self.delay = delay
        self.conv = nn.Conv2d(channels, channels, (2, 3), dilation=(delay, spread), padding=(0, spread))
        with torch.no_grad():  # the skip connection lives in the weights, where it costs nothing
            self.conv.weight.mul_(0.5)[:, :, 1, 1] += torch.eye(channels)

    @torch.no_grad()
    def pass_through(self) -> None:
        """Keep only the skip connection."""
        for parameter in self.conv.parameters():
            parameter.zero_()
        self.conv.weight[:, :, 1, 1] = torch.eye(self.conv.out_channels)

    def forward(self, x: Tensor, earlier: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """With no ``earlier`` frames, the clip starts from silence, and some spare frames follow its result."""
        if earlier is None:
            return self._from_silence(x), None
        x = torch.cat((earlier, x), dim=2)
        return self.conv(x).relu_(), x[:, :, -self.delay :]

    def _from_silence(self, x: Tensor) -> Tensor:
        # Padding both ends spares training a copy of the map, forwards and backwards.
        padding = (self.delay, self.conv.dilation[1])
        return functional.conv2d(x, self.conv.weight, self.conv.bias, 1, padding, self.conv.dilation).relu_()


class Memory(nn.Module):
    """Reweights the candidates and the channels by what has been heard so far."""

    def __init__(self, hearing: Inputs, channels: int, overview: int, size: int) -> None:
        super().__init__()
        self._group = hearing.group
        self.read = nn.Linear(channels + hearing.candidates.count + overview, size)
        self.lstm = nn.LSTM(size, size)
        self.gain = nn.Linear(size, hearing.positions)
        self.scale = nn.Linear(size, channels)
        self.shift = nn.Linear(size, channels)
        for factor in (self.gain, self.scale):
            nn.init.zeros_(factor.weight)
            nn.init.ones_(factor.bias)
        with torch.no_grad():  # forget gates that start at time constants from 40 ms to 3 s
            self.lstm.get_parameter("bias_hh_l0")[size : 2 * size] = torch.linspace(0, 5, size)
            self.lstm.get_parameter("bias_hh_l0")[:size] = -torch.linspace(0, 3, size)

    def forward(self, x: Tensor, overview: Tensor, hidden: Tensor, cell: Tensor) -> tuple[Tensor, ...]:
        summary = torch.cat((_strongest(x), self._salience(x), overview.to(x.dtype)), dim=-1)
        heard = self.read(summary).relu_().transpose(0, 1)
        with torch.autocast(x.device.type, enabled=False):
            recalled, (hidden, cell) = self.lstm(heard.to(hidden.dtype), (hidden, cell))
        recalled = recalled.transpose(0, 1)
        layers = (self.scale, self.shift, self.gain)  # as one product, since a live frame's time goes on calls
        weight, bias = torch.cat([layer.weight for layer in layers]), torch.cat([layer.bias for layer in layers])
        factors = functional.linear(recalled, weight, bias).transpose(1, 2).unsqueeze(-1)
        scale, shift, gain = factors.split([layer.out_features for layer in layers], dim=1)
        return (x * scale + shift) * gain.transpose(1, 3), recalled, hidden, cell

    def _salience(self, x: Tensor) -> Tensor:
        """One channel for each candidate, as ``[clips, frames, candidates]``."""
        return x[:, 0] if self._group == 1 else x[:, : self._group].transpose(1, 2).flatten(2)


def _strongest(x: Tensor) -> Tensor:
    """Each channel's maximum over the positions, as ``[clips, frames, channels]``."""
    if x.requires_grad:  # the same values, with a far cheaper gradient
        return functional.max_pool2d(x, (1, x.shape[-1])).squeeze(-1).transpose(1, 2)
    return x.amax(dim=-1).transpose(1, 2)


class CombNet(Network):
    paper = "edgepitch's own"
    fp32_modules = ("evidence", "head")
    #: The LSTM's states where the last training batch ended.
    _last_memory: Sequence[Tensor] = ()

    def __init__(
        self,
        name: str,
        channels: int = 16,
        memory: int = 80,
        early: Sequence[Sequence[int]] = ((1, 1), (1, 1), (2, 1)),
        late: Sequence[Sequence[int]] = ((4, 1), (8, 12), (1, 1)),
        hearing: str = "wide",
    ) -> None:
        """``early`` and ``late`` list the blocks before and after the memory, as (delay in frames, spread in bins)."""
        super().__init__(name)
        _check(channels, memory, early, late)
        check_choice("hearing", hearing, INPUTS)
        heard = INPUTS[hearing]
        self.evidence = Evidence(heard)
        self.stem = Stem(heard, channels)
        self.blocks = nn.ModuleList(CausalBlock(channels, *block) for block in (*early, *late))
        self.memory = Memory(heard, channels, self.evidence.overview_width, memory)
        self.head = nn.Conv2d(channels, 2 * ESTIMATES * heard.group, 1)
        clues = channels + memory + self.evidence.overview_width + ESTIMATES
        self.voicing = nn.Sequential(nn.Linear(clues, 48), nn.ReLU(), nn.Linear(48, ESTIMATES))
        self._group = heard.group
        self.description = ModelDescription(
            network=name,
            settings={
                "channels": channels,
                "memory": memory,
                "early": [*map(list, early)],
                "late": [*map(list, late)],
                "hearing": hearing,
            },
            framing=heard.framing,
            front_end=heard.front_end,
            bins=heard.candidates,
            decoding=Decoding("softmax", radius=1, confidence="head", threshold=0.5, offsets=True),
            state=(*((1, channels, delay, heard.positions) for delay, _ in (*early, *late)), *[(1, 1, memory)] * 2),
        )

    @property
    def hearing(self) -> Inputs:
        return INPUTS[self.description.settings["hearing"]]

    @property
    def memory_at(self) -> int:
        """The number of blocks before the memory."""
        return len(self.description.settings["early"])

    def grown(self, settings: Mapping[str, Any]) -> CombNet | None:
        old = self.description.settings
        if any(old.get(key) != value for key, value in settings.items() if key not in ("early", "late")):
            return None
        grown = CombNet(self.description.network, **{**old, **settings})
        new = grown.description.settings
        early, late = _places(old["early"], new["early"]), _places(old["late"], new["late"])
        # No new block may follow the memory directly, since it would not pass on the negative values.
        if not (early and late and late[0] == 0):
            return None
        block: Any
        for block in grown.blocks:
            block.pass_through()
        for place, block in zip([*early, *(grown.memory_at + place for place in late)], self.blocks):
            grown.blocks[place].load_state_dict(block.state_dict())
        others = {key: value for key, value in self.state_dict().items() if not key.startswith("blocks.")}
        grown.load_state_dict(others, strict=False)
        grown.description = dataclasses.replace(self.description, settings=new, state=grown.description.state)
        return grown

    def forward(self, features: Tensor) -> Tensor:
        scores, *state = self._advance(features, [*[None] * len(self.blocks), *self.first_memory(features)])
        self.keep_memory(*state[-2:])
        return scores[:, : features.shape[1]]

    def first_memory(self, features: Tensor) -> Tensor:
        """The LSTM's two states for a batch of clips, as ``[2, 1, clips, memory]``."""
        clips = len(features)
        remembered = features.new_zeros(2, 1, clips, self.memory.lstm.hidden_size)
        if self.training and self._last_memory and self._last_memory[0].shape[1] == clips:
            # Some clips go on from the last batch's memory, so that it learns to run for hours and to change sources.
            continuing = round(CONTINUED_SHARE * clips)
            remembered[:, :, :continuing] = torch.stack(list(self._last_memory))[:, :, :continuing]
        return remembered

    def keep_memory(self, hidden: Tensor, cell: Tensor) -> None:
        """Note where a training batch ended, for the next."""
        if self.training:
            self._last_memory = [hidden.detach(), cell.detach()]

    def step(self, features: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        scores, *next_state = self._advance(features.unsqueeze(0), state)
        return (scores.squeeze(0), *next_state)

    def step_together(self, features: Tensor, states: Sequence[Sequence[Tensor]]) -> list[tuple[Tensor, ...]]:
        axes = [0] * len(self.blocks) + [1, 1]  # the LSTM has its clips second
        scores, *joined = self._advance(features, [torch.cat(parts, axis) for parts, axis in zip(zip(*states), axes)])
        return list(zip(scores, *(part.split(1, axis) for part, axis in zip(joined, axes))))

    def _advance(self, features: Tensor, state: Sequence[Any]) -> tuple[Tensor, ...]:
        *earlier, hidden, cell = state
        bands, combs, overview = self.evidence(features)
        x = self.stem(bands, combs)
        for index, block in enumerate(self.blocks):
            if index == self.memory_at:
                x, recalled, hidden, cell = self.memory(x, _as_long_as(x, overview), hidden, cell)
            x, earlier[index] = block(x, earlier[index])
        logits, offsets = self._estimates(x).split([ESTIMATES] * 2, dim=2)
        certainty = logits.softmax(dim=-1).amax(dim=-1).detach()
        clues = (_strongest(x), _as_long_as(x, recalled), _as_long_as(x, overview), certainty)
        voicing = self.voicing(torch.cat(clues, dim=-1))
        scores = torch.cat((logits, offsets, voicing.unsqueeze(-1)), dim=-1)
        return (scores.reshape(int(x.shape[0]), -1, self.description.score_width), *earlier, hidden, cell)

    def _estimates(self, x: Tensor) -> Tensor:
        """The head's map as ``[clips, frames, outputs, candidates]``."""
        x = self.head(x)
        if self._group == 1:
            return x.transpose(1, 2)
        # Two plain swaps of axes, which runtimes do several times faster than one permutation of five.
        clips, outputs, positions = int(x.shape[0]), 2 * ESTIMATES, int(x.shape[-1])
        members = x.reshape(clips, outputs, self._group, -1).transpose(2, 3)
        return members.reshape(clips, outputs, -1, positions * self._group).transpose(1, 2)

    def loss(self, scores: Tensor, hz: Tensor) -> Tensor:
        bins = self.description.bins
        logits, offsets, voicing = scores.reshape(*hz.shape, -1).split([bins.count, bins.count, 1], dim=-1)
        known, voiced = ~hz.isnan(), hz > 0
        position = (torch.where(voiced, hz, bins.first_hz) / bins.first_hz).log2() * (1200 / bins.cents)
        position = position.clamp(0, bins.count - 1).unsqueeze(-1)
        # The label is shared between the two candidates around it.
        near = position.long().clamp(max=bins.count - 2) + torch.arange(2, device=hz.device)
        share = 1 - (position - near).abs()
        coarse = -(share * logits.log_softmax(dim=-1).gather(-1, near)).sum(dim=-1)
        # The root makes a cent count for more where the estimate is already close.
        fine = (share * ((near + offsets.gather(-1, near) - position).abs() + 0.05).sqrt()).sum(dim=-1)
        with torch.no_grad():
            best = logits.max(dim=-1, keepdim=True).indices
            right = voiced & ((best + offsets.gather(-1, best) - position).squeeze(-1).abs() * bins.cents < 50)
        # Confidence answers "voiced, and my estimate is right", which is what a user who trusts it needs.
        trust = functional.binary_cross_entropy_with_logits(voicing.squeeze(-1), right.float(), reduction="none")
        return ((coarse + 2 * fine) * voiced + 2 * trust * known).mean()


def _check(channels: object, memory: object, early: object, late: object) -> None:
    def is_count(value: object, most: int) -> bool:
        return type(value) is int and 1 <= value <= most

    def is_block(block: object) -> bool:
        return isinstance(block, (list, tuple)) and len(block) == 2 and all(is_count(part, 64) for part in block)

    for key, size in (("channels", channels), ("memory", memory)):
        if not is_count(size, 1024):
            raise EdgepitchError(f"{key} is {size!r}. Give a whole number from 1 to 1024.")
    for key, blocks in (("early", early), ("late", late)):
        if not (isinstance(blocks, (list, tuple)) and 1 <= len(blocks) <= 32 and all(map(is_block, blocks))):
            raise EdgepitchError(f"{key} is {blocks!r}. List 1 to 32 blocks, each as [delay, spread] from 1 to 64.")


def _places(blocks: list, among: list) -> list[int]:
    """Where these blocks stand, in order, among more. It is empty if they do not."""
    places = [-1]
    for block in blocks:
        if block not in among[places[-1] + 1 :]:
            return []
        places.append(among.index(block, places[-1] + 1))
    return places[1:]


def _as_long_as(x: Tensor, rows: Tensor) -> Tensor:
    """``[clips, frames, width]``, with zeros for the spare frames that a whole clip's map has gained."""
    spare = 0 if torch.jit.is_tracing() else x.shape[2] - rows.shape[1]
    return functional.pad(rows, (0, 0, 0, spare)) if spare else rows


NETWORKS = {"combnet": CombNet}
