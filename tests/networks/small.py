"""Every published network and setting, at widths that keep tests quick."""

import pytest
import torch

from edgepitch.networks.registry import create_network

SMALL = {
    "etri": {"widths": [8, 8, 8, 16, 16, 32]},
    "harmof0": {"width": 0.125},
    "mf-pam": {},
    "mf-pam-s": {},
    "cnn-lstm": {"width": 0.0625},
    "da-net": {"width": 0.0625},
    "crepe": {"width": 0.0625},
    "crepe-tiny": {"width": 0.5},
    "crepe++": {"width": 0.0625},
    "deepf0": {"width": 0.0625},
    "deepf0++": {"width": 0.0625},
    "fcnf0": {"width": 0.125},
    "fcnf0++": {"width": 0.125},
}
#: The values of each setting, other than its default.
OTHER_SETTINGS = {
    "etri": {"attention": ["none", "se", "cbam", "ese"]},
    "harmof0": {"first_block": ["frdc", "sd", "plain"], "later_blocks": ["plain"], "kernel": ["1x3"], "hop": [320]},
    "mf-pam": {"ablation": ["no-pnp", "no-bifpn", "no-multi-level"]},
    "cnn-lstm": {"input": ["l2-residual", "waveform", "spectrum"], "activation": ["snake", "sine"]},
    "da-net": {"attention": ["ea", "ca", "serial", "parallel"]},
    "crepe": {"variant": ["penn"]},
}
VARIANTS = [pytest.param(name, {}, id=name) for name in SMALL] + [
    pytest.param(name, {key: value}, id=f"{name}-{key}-{value}")
    for name, settings in OTHER_SETTINGS.items()
    for key, values in settings.items()
    for value in values
]


def small_network(name, settings=None):
    torch.manual_seed(0)
    return create_network(name, {**SMALL[name], **(settings or {})})


def slow_but(*quick):
    """Every network's name, as parameters of which only these run by default."""
    return [pytest.param(name, marks=[] if name in quick else pytest.mark.slow) for name in SMALL]
