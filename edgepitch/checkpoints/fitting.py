"""Whether one set of tensors fits one module, allowing for the ways in which training renames and adds to them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Iterable, Sequence

import torch
from torch import Tensor, nn

from edgepitch.networks.base import DESCRIPTION_KEY
from edgepitch.networks.upstream import Tensors

#: What DDP, torch.compile, FSDP and activation checkpointing put into the names of whatever they wrap.
_WRAPPERS = re.compile(r"(?<![^.])(module|_orig_mod|_fsdp_wrapped_module|_checkpoint_wrapped_module)\.")
_NEW_WEIGHT_NORM = re.compile(r"(?<![^.])parametrizations\.(\w+)\.original([01])$")
_LAYER = re.compile(r"(^|\.|_proj_)(weight|bias)(_[gv]|_orig|_[ih]h\w*)?$")
#: Words for what only training needs, and the numbered state of an optimiser.
_TRAINING_ONLY = re.compile(
    r"(?<![a-z])([a-z]*loss(es)?|crit|criterion|criteria|b?ce|nll|metrics?|pos_weight|class_weights?|rng"
    r"|num_batches_tracked|n_averaged|state\.\d+)(?![a-z])",
    re.IGNORECASE,
)


@dataclass
class Fit:
    """How a set of tensors and a module differ."""

    module: nn.Module
    #: What there is to load, under the module's names.
    tensors: Tensors
    missing: list[str]
    #: Each with both shapes.
    mismatched: list[str]
    #: Tensors of layers that the module lacks. It would compute something else than the network that was trained.
    unexpected: list[str]
    #: Other tensors that the module has no place for, which are probably buffers.
    spare: list[str]
    #: The format's name, if the tensors were converted from a published network's.
    converted_from: str | None = None

    @property
    def faults(self) -> int:
        return len(self.missing) + len(self.mismatched) + len(self.unexpected)

    def explain(self) -> str:
        """The names at fault, for a message."""
        kinds = {"missing": self.missing, "of another shape": self.mismatched, "not in the network": self.unexpected}
        return "; ".join(f"{kind}: {listed(names)}" for kind, names in kinds.items() if names)


def fit(module: nn.Module, saved: Tensors) -> Fit:
    """Match tensors to a module by name and shape, without changing it."""
    wanted = wanted_by(module)
    # A module may have an attribute that is named like a wrapper, and then only exact names tell its tensors apart.
    exact = any(len({plain_name(name) for name in names}) < len(names) for names in (wanted, saved))
    rename = str if exact else plain_name
    left = {rename(name): tensor for name, tensor in saved.items() if not name.endswith(DESCRIPTION_KEY)}
    _match_weight_norm(left, {rename(name): tensor for name, tensor in wanted.items()})
    found = {name: left.pop(rename(name)) for name in wanted if rename(name) in left}
    # safetensors keeps one name of a tensor that several layers share.
    shared = {id(wanted[name]): tensor for name, tensor in found.items()}
    found = {**{name: shared[id(own)] for name, own in wanted.items() if id(own) in shared}, **found}

    missing = [name for name in wanted if name not in found and not name.endswith("num_batches_tracked")]
    mismatched = [
        f"{name} ({_form(tensor)} in the file, {_form(wanted[name])} in the network)"
        for name, tensor in found.items()
        if not _suits(tensor, wanted[name])
    ]
    rebuilt = {rename(name) for name, _ in module.named_buffers()}
    extra = [name for name in left if name not in rebuilt and not is_for_training(name)]
    children = {rename(name).split(".")[0] for name in wanted}
    unexpected = [name for name in extra if is_layer(name) or name.split(".")[0] in children]
    return Fit(module, found, missing, mismatched, unexpected, [name for name in extra if name not in unexpected])


def wanted_by(module: nn.Module) -> Tensors:
    """The parameters and buffers that a checkpoint must supply."""
    state = module.state_dict(keep_vars=True)
    return {name: own for name, own in state.items() if isinstance(own, Tensor) and not name.endswith(DESCRIPTION_KEY)}


def plain_name(name: str) -> str:
    """A tensor's name without wrappers, and with weight normalisation in its older spelling."""
    return _NEW_WEIGHT_NORM.sub(lambda match: f"{match[1]}_{'gv'[int(match[2])]}", _WRAPPERS.sub("", name))


def is_wrapper(part: str) -> bool:
    """Whether one part of a dotted name is a wrapper's."""
    return bool(_WRAPPERS.fullmatch(f"{part}."))


def is_layer(name: str) -> bool:
    """Whether a tensor is named like a layer's parameter. A state dict does not tell parameters from buffers."""
    return bool(_LAYER.search(plain_name(name))) and not is_for_training(name)


def is_for_training(name: str) -> bool:
    """Whether a tensor is named like a loss's, a metric's or an optimiser's."""
    return bool(_TRAINING_ONLY.search(name))


def listed(names: Sequence[str], most: int = 5) -> str:
    """The first few names, for a message."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _suits(saved: Tensor, own: Tensor) -> bool:
    if nn.parameter.is_lazy(own):
        return True
    # A cast would drop an imaginary part, or take quantised integers for weights.
    lossy = _kind(saved) != _kind(own) and (saved.is_complex() or isinstance(own, nn.Parameter))
    return saved.shape == own.shape and not lossy


def _kind(tensor: Tensor) -> str:
    return "" if tensor.is_floating_point() else "complex " if tensor.is_complex() else "integer "


def _form(tensor: Tensor) -> str:
    return f"{_kind(tensor)}{list(tensor.shape)}"


def _match_weight_norm(saved: Tensors, wanted: Tensors) -> None:
    """Fold or split the weights that only one side normalises, as weight = g * v / |v|."""
    for name in _normalised(saved):
        g, v = saved[f"{name}_g"], saved[f"{name}_v"]
        if name in wanted and name not in saved and v.shape == wanted[name].shape and _is_gain(g, v):
            saved[name] = g.double() * v.double() / _norm(v, g)
            del saved[f"{name}_g"], saved[f"{name}_v"]
    for name in _normalised(wanted):
        g, v = wanted[f"{name}_g"], wanted[f"{name}_v"]
        if name in saved and f"{name}_v" not in saved and saved[name].shape == v.shape and _is_gain(g, v):
            weight = saved.pop(name)
            saved[f"{name}_g"] = _norm(weight, g)
            # A row of zeros has no direction, and would give 0 / 0.
            saved[f"{name}_v"] = torch.where(saved[f"{name}_g"] == 0, 1, weight)


def _normalised(names: Iterable[str]) -> list[str]:
    return [name[:-2] for name in names if name.endswith("_g") and f"{name[:-2]}_v" in names]


def _is_gain(g: Tensor, v: Tensor) -> bool:
    return g.dim() == 0 or (g.dim() == v.dim() and all(size in (1, full) for size, full in zip(g.shape, v.shape)))


def _norm(v: Tensor, g: Tensor) -> Tensor:
    return v.double().square().sum_to_size(g.shape).sqrt()
