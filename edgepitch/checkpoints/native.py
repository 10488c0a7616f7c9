"""Our own format: ``{"edgepitch": version, "state_dict": tensors}``, written by ``torch.save``.

The description travels inside the state dict, as UTF-8 JSON in a tensor of bytes, so it survives any wrapper or
trainer that saves a network in its own way.
"""

from __future__ import annotations

import dataclasses
import io
import json
from typing import Any

import torch
from torch import Tensor

from edgepitch.description import ModelDescription
from edgepitch.errors import EdgepitchError
from edgepitch.files import PathLike, replacing
from edgepitch.networks.base import Network
from edgepitch.networks.registry import create_network

VERSION_KEY = "edgepitch"
VERSION = 1
LONGEST_DESCRIPTION = 1 << 20


def checkpoint_contents(network: Network, *, half: bool = False) -> dict[str, Any]:
    """What a checkpoint holds. A trainer may add keys of its own before saving it."""
    tensors = {key: value.cpu() for key, value in network.state_dict().items()}
    if half:
        # Buffers keep their precision: they are few, and a running variance may not fit.
        for key, _ in network.named_parameters():
            if (halved := tensors[key].half()).isfinite().all():
                tensors[key] = halved
    return {VERSION_KEY: VERSION, "state_dict": tensors}


def save_checkpoint(network: Network, path: PathLike, *, half: bool = False) -> None:
    """Write a network and its description. ``half`` stores the parameters in FP16."""
    # Through memory, so that a full disk is an OSError and the temporary name does not enter the archive.
    archive = io.BytesIO()
    torch.save(checkpoint_contents(network, half=half), archive)
    with replacing(path) as temporary:
        temporary.write_bytes(archive.getbuffer())


def check_version(version: int | None) -> None:
    """Refuse a format from the future. Files that other trainers wrote have no version."""
    if version is not None and version > VERSION:
        raise EdgepitchError(
            f"This checkpoint has format {version}, and this edgepitch reads up to {VERSION}. Upgrade edgepitch."
        )


def described_network(encoded: Tensor) -> Network:
    """Build the network that a state dict describes, with its stored decoding and provenance but not its weights."""
    if encoded.numel() > LONGEST_DESCRIPTION:
        raise ValueError("the description is too long")
    stored = ModelDescription.from_json(encoded.to(torch.uint8).numpy().tobytes().decode())
    network = create_network(stored.network, stored.settings)
    built, saved = json.loads(network.description.to_json()), json.loads(stored.to_json())
    for part in ("framing", "front_end", "bins"):
        if built[part] != saved[part]:
            raise EdgepitchError(
                f"This checkpoint's {part} is {saved[part]}, but {stored.network} now has {built[part]}. "
                "Use the version of edgepitch that wrote it."
            )
    network.description = dataclasses.replace(network.description, decoding=stored.decoding, weights=stored.weights)
    return network
