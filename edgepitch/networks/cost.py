"""Measuring networks for the catalogue. ``python -m edgepitch.networks.cost`` rewrites it."""

from __future__ import annotations

import dataclasses
import importlib
import inspect
import json
import warnings

import torch
from torch.utils.flop_counter import FlopCounterMode

from edgepitch.files import replacing
from edgepitch.model_files.metadata import read_description
from edgepitch.model_files.names import BUNDLED, bundled_model
from edgepitch.networks.base import Network
from edgepitch.networks.summary import CATALOGUE, NetworkSummary, modules_with_networks


def count_parameters(network: Network) -> int:
    """Trainable values, without buffers."""
    return sum(parameter.numel() for parameter in network.parameters())


def _macs(network: Network, frames: int) -> int:
    description = network.description
    inputs = [torch.zeros(shape) for shape in ((frames, *description.front_end.shape), *description.state)]
    # oneDNN runs a whole LSTM as one operation, which the counter cannot see into.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="TF32")
        with torch.no_grad(), torch.backends.mkldnn.flags(enabled=False), FlopCounterMode(display=False) as counter:
            network.eval().step(*inputs)
    return counter.get_total_flops() // 2


def macs_per_frame(network: Network) -> int:
    """What one more estimate costs in evaluation mode, which leaves out work done once per call."""
    context = network.description.context
    shortest = context.padded(1)
    extra = _macs(network, shortest + context.multiple) - _macs(network, shortest)
    return extra // (context.multiple * network.description.framing.estimates)


def summarise(network: Network) -> NetworkSummary:
    """The network's entry in the catalogue."""
    description = network.description
    macs = macs_per_frame(network)
    _, *settings = inspect.signature(type(network)).parameters.values()
    return NetworkSummary(
        name=description.network,
        parameters=count_parameters(network),
        macs_per_frame=macs,
        macs_per_second=round(macs / description.hop_seconds),
        look_ahead=description.look_ahead,
        sample_rate=description.framing.sample_rate,
        hop=description.hop_seconds,
        paper=network.paper,
        settings=json.loads(json.dumps({setting.name: setting.default for setting in settings})),
    )


def summarise_module(module: str) -> list[NetworkSummary]:
    """The entries of all the networks in one module of ``zoo``."""
    networks = importlib.import_module(f"edgepitch.networks.zoo.{module}").NETWORKS
    settings = {BUNDLED: read_description(bundled_model()).settings} if BUNDLED in networks else {}
    return [summarise(build(name, **settings.get(name, {}))) for name, build in networks.items()]


def catalogue_text() -> str:
    """What ``catalogue.json`` should hold."""
    by_module = {module: [*map(dataclasses.asdict, summarise_module(module))] for module in modules_with_networks()}
    return json.dumps(by_module, indent=2) + "\n"


if __name__ == "__main__":
    with replacing(CATALOGUE) as temporary:
        temporary.write_text(catalogue_text(), encoding="utf-8")
