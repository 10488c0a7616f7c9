"""Scoring a network on held-out scenes, and fitting its voicing threshold to them."""

from __future__ import annotations

from typing import Iterable, NamedTuple

import numpy as np
import torch
from torch import Tensor

from edgepitch.inference.decoding import Decoder
from edgepitch.networks.base import Network
from edgepitch.units import cents_between


class Validation(NamedTuple):
    """The loss, raw pitch accuracy within 50 and 10 cents, and pitch F1 at the best voicing threshold."""

    loss: float
    rpa: float
    rpa_10_cents: float
    pitch_f1: float
    threshold: float


def validate(network: Network, batches: Iterable[tuple[Tensor, Tensor]], threshold: float | None = None) -> Validation:
    """Score a network in evaluation mode. Its F1 is taken at ``threshold``, or else at the one that is best."""
    description, device = network.description, next(network.parameters()).device
    decode, losses, frames = Decoder(description), [], []
    for features, labels in batches:
        with torch.no_grad():
            scores = network(features.to(device))
            losses.append(network.loss(scores, labels.to(device)).item())
        frames.append((*decode(scores.reshape(-1, description.estimate_width).cpu().numpy()), labels.ravel().numpy()))
    frequency, confidence, hz = map(np.concatenate, zip(*frames))
    error, voiced = np.abs(cents_between(frequency, hz)), max(1, (hz > 0).sum())

    order = np.flatnonzero(~np.isnan(hz))[np.argsort(-confidence[~np.isnan(hz)])]
    f1 = 2 * np.cumsum(error[order] < 50) / (np.arange(1, len(order) + 1) + voiced)
    if threshold is None:
        threshold = confidence[order[f1.argmax()]] if f1.any() else description.decoding.threshold
    else:
        f1 = f1[confidence[order] >= threshold][-1:]
    figures = (np.mean(losses), (error < 50).sum() / voiced, (error < 10).sum() / voiced, f1.max(initial=0), threshold)
    return Validation(*map(float, figures))
