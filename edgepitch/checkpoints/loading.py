"""Opening a checkpoint of a network that edgepitch knows, which its tensors' names alone decide."""

from __future__ import annotations

import dataclasses
import os
from pathlib import Path
from typing import cast

import torch

from edgepitch.checkpoints import native
from edgepitch.checkpoints.choosing import candidates_in, under_key
from edgepitch.checkpoints.fitting import Fit, fit, listed, plain_name
from edgepitch.checkpoints.reading import UnreadableError, read_contents, refuse_pickled_modules
from edgepitch.checkpoints.weights import take, under
from edgepitch.description import Weights
from edgepitch.errors import EdgepitchError
from edgepitch.files import PathLike
from edgepitch.model_files.names import BUNDLED, find_checkpoint, find_exports, weights_in
from edgepitch.networks.base import DESCRIPTION_KEY, Network
from edgepitch.networks.registry import create_network, network_classes, network_modules
from edgepitch.networks.upstream import Tensors, Upstream

#: Each network in a file is built, so their number is limited.
MOST_NETWORKS = 32


def load_checkpoint(path: PathLike, key: str | None = None) -> Network:
    """The network that a model's name stands for, ready for inference. Only ``combnet`` is trained by name.

    ``key`` chooses among several sets of weights, as ``"ema"`` or ``"state_dict.teacher"`` would.
    """
    name = os.fspath(find_checkpoint(path))
    # Building a network draws initial weights, which must not disturb the caller's random sequence.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        if name in network_classes() and not (os.path.isfile(name) or weights_in(Path(name))):
            if key is not None:
                raise EdgepitchError(f"{name} names an untrained network, which has no key {key!r}. Give a checkpoint.")
            return create_network(name).eval()
        if find_exports(name)[0]:
            raise EdgepitchError(f"The checkpoint that {name} was exported from cannot be found. Give its path.")
        if os.path.exists(name):
            return _load(Path(name), key).eval()
    raise EdgepitchError(
        f"{name} is not a file. Give the path of a checkpoint, {BUNDLED} for the bundled model, or for untrained "
        f"weights one of: {', '.join(name for name in network_classes() if name != BUNDLED)}."
    )


def _load(path: Path, key: str | None) -> Network:
    try:
        contents = read_contents(path)
    except UnreadableError as error:
        raise _refusal(str(error)) from error
    native.check_version(contents.numbers.get(native.VERSION_KEY))
    recogniser = _Recogniser(path)
    candidates = candidates_in(contents.tensors, recogniser.attempt)
    if not candidates:
        if recogniser.failures:
            raise recogniser.failures[0]
        refuse_pickled_modules(contents)
        held = listed(list(contents.tensors), most=3) or "no tensors"
        raise _refusal(f"{path} holds no network that edgepitch knows (it has {held}).{recogniser.near_miss}")
    best = under_key(candidates, key)[0]
    label = best.fit.converted_from
    if best.fit.faults:
        raise _misfit(f"{path}{under(best.key)}", label, best.fit.explain())
    loaded = take(best, candidates, contents, key)

    network = cast(Network, best.fit.module)
    steps = contents.numbers.get("global_step", 0)
    if label is not None:
        _credit(network, f"{label} checkpoint {loaded.source}")
    elif steps > 0 and not network.description.weights.trained:  # Lightning trains without telling the description
        _credit(network, f"{path.name}, trained for {steps} steps outside edgepitch")
    return network


class _Recogniser:
    """Builds the network that a set of tensors belongs to. One that fails does not hide the file's other sets."""

    def __init__(self, path: Path) -> None:
        self.failures: list[EdgepitchError] = []
        #: A sentence on a format that lacked just one of the keys that it is known by.
        self.near_miss = ""
        self._path, self._formats, self._count = path, _upstream_formats(), 0

    def attempt(self, tensors: Tensors) -> Fit | None:
        plain = {plain_name(name): tensor for name, tensor in tensors.items()}
        if len(plain) < len(tensors):  # two sets that differ only by a wrapper must not be mixed
            plain = tensors
        upstream = None
        if DESCRIPTION_KEY not in plain:
            upstream = next((each for each in self._formats if all(key in plain for key in each.keys)), None)
            if upstream is None:
                self._note_near_misses(plain)
                return None
        self._count += 1
        if self._count > MOST_NETWORKS:
            raise EdgepitchError(f"{self._path} holds over {MOST_NETWORKS} networks. Save the state dict of one alone.")
        try:
            if upstream is None:
                return fit(native.described_network(plain[DESCRIPTION_KEY]), plain)
            converted = upstream.convert(plain)
            result = fit(create_network(converted.network, converted.settings), converted.tensors)
            return dataclasses.replace(result, converted_from=upstream.label)
        except EdgepitchError as error:
            self.failures.append(error)
        except (RuntimeError, LookupError, TypeError, ValueError) as error:
            detail = " ".join(str(error).split())[:300]
            self.failures.append(_misfit(str(self._path), upstream.label if upstream else None, detail))
        return None

    def _note_near_misses(self, tensors: Tensors) -> None:
        for upstream in self._formats:
            missing = [key for key in upstream.keys if key not in tensors]
            if len(missing) == 1:
                self.near_miss = f" It may be of the {upstream.label} format, with this missing: {missing[0]}."


def _credit(network: Network, source: str) -> None:
    network.description = dataclasses.replace(network.description, weights=Weights(trained=True, source=source))


def _upstream_formats() -> list[Upstream]:
    return [upstream for module in network_modules() for upstream in getattr(module, "UPSTREAM", ())]


def _misfit(place: str, label: str | None, detail: str) -> EdgepitchError:
    return _refusal(f"{place} has keys of the {label or 'edgepitch'} format, but its contents do not fit ({detail}).")


def _refusal(problem: str) -> EdgepitchError:
    labels = ", ".join(sorted((upstream.label for upstream in _upstream_formats()), key=str.lower))
    return EdgepitchError(
        f"{problem} Give a complete checkpoint in one of the accepted formats: edgepitch, {labels}. "
        "For a network of your own, export it with --network and --spec."
    )
