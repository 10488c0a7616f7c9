"""Opening a checkpoint of any accepted format, which its keys alone decide. No code in a file is ever run."""

from __future__ import annotations

import argparse
import dataclasses
import hashlib
import os
import pickle
import warnings
import zipfile
from collections import defaultdict
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any, Iterator

import torch

from edgepitch.checkpoints import native
from edgepitch.description import Weights
from edgepitch.errors import EdgepitchError
from edgepitch.files import PathLike
from edgepitch.networks.base import DESCRIPTION_KEY, Network
from edgepitch.networks.registry import create_network, network_classes, network_modules
from edgepitch.networks.upstream import Tensors, Upstream

#: The largest network here, with its optimiser's state, takes 0.8 GB.
LARGEST_BYTES = 2 << 30
#: Where trainers put a state dict: ours and Lightning, penn, MF-PAM, and common habit.
CONTAINER_KEYS = ("state_dict", "model", "estimator", "model_state_dict", "net")
#: How many wrappers may each have put their name before the keys.
DEEPEST_WRAPPING = 6
#: Plain data that Lightning saves among its hyper-parameters, and PyTorch does not allow by itself.
SETTING_TYPES = (argparse.Namespace, type(Path()), PurePosixPath, PureWindowsPath)


def load_checkpoint(path: PathLike) -> Network:
    """The network in a file, ready for inference. A network's name in place of a file gives untrained weights."""
    name = os.fspath(path)
    # Building a network draws initial weights, which must not disturb the caller's random sequence.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        if os.path.isfile(name):
            return _load(Path(name)).eval()
        if name in network_classes():
            return create_network(name).eval()
    raise EdgepitchError(
        f"{name} is not a file. Give the path of a checkpoint, or for untrained weights one of: "
        f"{', '.join(network_classes())}."
    )


def _load(path: Path) -> Network:
    contents = _read(path)
    native.check_version(contents)
    found = list(_networks_in(contents))
    if not found:
        raise _refusal(path, "holds no network that edgepitch knows")
    if len(found) > 1:
        prefixes = ", ".join(repr(prefix) for prefix, _, _ in found)
        raise EdgepitchError(f"{path} holds several networks, under {prefixes}. Save the state dict of one alone.")
    _, upstream, tensors = found[0]
    try:
        network = native.restore(tensors) if upstream is None else _convert(upstream, tensors, path)
    except (RuntimeError, LookupError, TypeError, ValueError) as error:
        detail = " ".join(str(error).split())[:300]
        label = "edgepitch" if upstream is None else upstream.label
        raise _refusal(path, f"has keys of the {label} format, but its contents do not fit ({detail})") from error
    for key, value in network.state_dict().items():
        if not value.isfinite().all():
            raise EdgepitchError(f"{path} has NaN or infinity in {key}: training diverged. Use an earlier checkpoint.")
    # Lightning trains a network without telling its description.
    steps = contents.get("global_step")
    if isinstance(steps, int) and steps > 0 and not network.description.weights.trained:
        _credit(network, f"{path.name}, trained for {steps} steps outside edgepitch")
    return network


def _read(path: Path) -> Any:
    torch.serialization.add_safe_globals(list(SETTING_TYPES))
    try:
        size = path.stat().st_size
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                size = max(size, sum(entry.file_size for entry in archive.infolist()))
        if size <= LARGEST_BYTES:
            with warnings.catch_warnings(), path.open("rb") as file:
                warnings.simplefilter("ignore")
                return torch.load(file, map_location="cpu", weights_only=True)
    except PermissionError as error:
        raise EdgepitchError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    except Exception as error:  # A damaged pickle can raise nearly anything.
        if isinstance(error, pickle.UnpicklingError) and "GLOBAL" in str(error):
            problem = "holds code or Python objects, which are never loaded; save the network's state_dict() alone"
            raise _refusal(path, problem) from error
        raise _refusal(path, "is truncated, damaged or not a PyTorch checkpoint") from error
    raise _refusal(path, f"holds {size / 2**30:.1f} GiB, and the limit is {LARGEST_BYTES / 2**30:.0f} GiB")


def _networks_in(contents: Any) -> Iterator[tuple[str, Upstream | None, Tensors]]:
    """Each recognised network: its keys' prefix, its format (None for ours) and its tensors."""
    formats = _upstream_formats()
    for prefix, tensors in _by_prefix(_state_dict(contents)).items():
        if DESCRIPTION_KEY in tensors:
            yield prefix, None, tensors
        elif upstream := next((each for each in formats if all(key in tensors for key in each.keys)), None):
            yield prefix, upstream, tensors


def _state_dict(contents: Any) -> Tensors:
    if not isinstance(contents, dict):
        return {}
    for _ in range(DEEPEST_WRAPPING):
        contents = next((contents[key] for key in CONTAINER_KEYS if isinstance(contents.get(key), dict)), contents)
    return {key: value for key, value in contents.items() if isinstance(key, str) and isinstance(value, torch.Tensor)}


def _by_prefix(tensors: Tensors) -> dict[str, Tensors]:
    """The state dict as each submodule would see it, since DDP, Lightning and torch.compile all prefix keys."""
    views: dict[str, Tensors] = defaultdict(dict)
    for key, value in tensors.items():
        parts = key.split(".", DEEPEST_WRAPPING)
        for depth in range(len(parts)):
            views[".".join(parts[:depth])][".".join(parts[depth:])] = value
    return views


def _convert(upstream: Upstream, tensors: Tensors, path: Path) -> Network:
    converted = upstream.convert(tensors)
    network = create_network(converted.network, converted.settings)
    network.load_state_dict(converted.tensors)
    digest = hashlib.sha256(path.read_bytes()).hexdigest()[:16]
    _credit(network, f"{upstream.label} checkpoint {path.name} (SHA-256 {digest})")
    return network


def _credit(network: Network, source: str) -> None:
    network.description = dataclasses.replace(network.description, weights=Weights(trained=True, source=source))


def _upstream_formats() -> list[Upstream]:
    return [upstream for module in network_modules() for upstream in getattr(module, "UPSTREAM", ())]


def _refusal(path: Path, problem: str) -> EdgepitchError:
    labels = ", ".join(sorted((upstream.label for upstream in _upstream_formats()), key=str.lower))
    return EdgepitchError(
        f"{path} {problem}. Give a complete checkpoint in one of the accepted formats: edgepitch, {labels}; "
        "each also as saved from DDP or Lightning."
    )
