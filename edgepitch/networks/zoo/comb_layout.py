"""combnet's first layers as the C kernel takes them: one sparse matrix for all the templates, and one for the stem."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from edgepitch.networks.zoo.combnet import CombNet


class Templates(NamedTuple):
    """The columns of ``[features, evidence]``, in the order in which they lie in the kernel."""

    #: ``[features, positions + taps - 1, kinds]``
    bands: Tensor
    #: ``[features, combs, positions, group]``. Neighbours then read nearly the same bins, which keeps panels dense.
    combs: Tensor
    overview: Tensor

    @property
    def matrix(self) -> Tensor:
        return torch.cat([part.flatten(1) for part in self], dim=1)


@torch.no_grad()
def templates_of(network: CombNet) -> Templates:
    """The evidence is linear in the features, so its matrix is what it makes of the identity."""
    (features,) = network.description.front_end.shape
    bands, combs, overview = (part[0] for part in network.evidence(torch.eye(features)[None]))
    return Templates(bands.transpose(1, 2), combs.unflatten(1, (-1, network.hearing.group)).transpose(2, 3), overview)


def stem_of(network: CombNet) -> tuple[Tensor, Tensor]:
    """Weights ``[taps * kinds + combs * group, channels]``, and a bias for each position."""
    stem = network.stem
    bands, combs = stem.bands.weight[:, :, 0].permute(2, 1, 0).flatten(0, 1), stem.combs.weight.flatten(1).T
    place = stem.place[:, 0].T
    bias = (place @ combs if network.hearing.place_in_combs else place) + stem.bands.get_parameter("bias")
    return torch.cat((bands, combs)), bias
