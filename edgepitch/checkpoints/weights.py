"""Loading the best-fitting set of a file's weights into a module, and saying what was taken and what was left."""

from __future__ import annotations

import hashlib
import warnings
from dataclasses import dataclass
from pathlib import Path

from torch import nn

from edgepitch.checkpoints.choosing import TOP, Candidate, candidates_in, same_values, under_key
from edgepitch.checkpoints.contents import Contents
from edgepitch.checkpoints.fitting import Fit, fit, is_for_training, is_layer, listed, plain_name, wanted_by
from edgepitch.checkpoints.reading import read_contents, refuse_pickled_modules
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.files import PathLike
from edgepitch.networks.upstream import Tensors

_SAME_NETWORK = "Build the network as it was trained, with the same layers and sizes."


@dataclass(frozen=True)
class LoadedWeights:
    """Which of a file's sets of weights was loaded."""

    #: Its dotted key, or "." for the top level.
    key: str
    #: The keys of the other sets that fit, and have other values.
    others: tuple[str, ...]
    #: The file's name and digest, and the key where there was a choice.
    source: str


def load_weights(module: nn.Module, path: PathLike, key: str | None = None) -> LoadedWeights:
    """Fill any module from a checkpoint, however it was saved, or refuse and leave the module as it was.

    ``key`` chooses among several sets of weights, as ``"ema"`` or ``"state_dict.teacher"`` would.
    """
    inner, attributes = _unwrapped(module)
    wanted = wanted_by(inner)
    if not wanted:
        raise EdgepitchError(f"{type(module).__name__} has no parameters or buffers to load {path} into.")
    stems = {_stem(name) for name in wanted}
    contents = read_contents(Path(path))

    def attempt(tensors: Tensors) -> Fit | None:
        return fit(inner, tensors) if any(_stem(name) in stems for name in tensors) else None

    candidates = candidates_in(contents.tensors, attempt)
    if not candidates:
        refuse_pickled_modules(contents)
        raise EdgepitchError(
            f"{path} has no weights for {type(module).__name__}, which needs {listed(list(wanted))}. "
            f"The file holds {listed(list(contents.tensors)) or 'no tensors'}. {_SAME_NETWORK}"
        )
    best = under_key(candidates, key)[0]
    problem = f"{path} does not fit {type(module).__name__}"
    if best.fit.faults:
        raise EdgepitchError(f"{problem}{under(best.key)} ({best.fit.explain()}). {_SAME_NETWORK}")
    if key is None or not f".{best.key}".endswith(f".{key}"):
        beside = _beside(best.key, attributes, _unused(contents, candidates))
        if layers := [name for name in beside if is_layer(name)]:
            raise EdgepitchError(
                f"{problem} (not in the network: {listed(layers)}). {_SAME_NETWORK} "
                f"If it does not need those, give --key {best.key}."
            )
        best.fit.spare += beside
    return take(best, candidates, contents, key)


def take(best: Candidate, candidates: list[Candidate], contents: Contents, key: str | None) -> LoadedWeights:
    """Load a set that fits into its module, and warn of each choice that the user did not make."""
    path, module = contents.path, best.fit.module
    _check_finite(best, path)
    skipped = module.load_state_dict(best.fit.tensors, strict=False).missing_keys
    rivals = [each for each in candidates if each is not best and not each.fit.faults]
    others = tuple(each.key for each in rivals if not same_values(each.fit, best.fit))

    notes = []
    if open_choices := [repr(each.key) for each in under_key(candidates, key) if each.key in others]:
        notes.append(f"Others fit too: {', '.join(open_choices)}. Choose with --key, or key= in Python.")
    layers = [name for name in _unused(contents, candidates) if is_layer(name)] if key is None else []
    if unused := best.fit.spare + layers:
        notes.append(f"Left unused: {listed(unused)}. Check that the network does not need them.")
    if extra_state := [name for name in skipped if name.endswith("_extra_state")]:
        notes.append(f"Only tensors are read, so set this in the network's constructor: {listed(extra_state)}.")
    if notes:
        place = "at the top level (key '.')" if best.key == TOP else f"under {best.key!r}"
        warnings.warn(f"Took the weights {place} of {path}. {' '.join(notes)}", EdgepitchWarning, stacklevel=3)

    return LoadedWeights(best.key, others, _identity(contents) + (f", key {best.key}" if others else ""))


def under(key: str) -> str:
    """Where in a file a set lies, for a message."""
    return "" if key == TOP else f" under {key!r}"


def _identity(contents: Contents) -> str:
    digest = hashlib.sha256()
    for file in contents.files:
        digest.update(file.read_bytes())
    return f"{contents.path.absolute().name} (SHA-256 {digest.hexdigest()[:16]})"


def _unwrapped(module: nn.Module) -> tuple[nn.Module, list[str]]:
    """The network inside wrappers that have no weights of their own, and the attributes that lead to it."""
    names = [name.split(".") for name in wanted_by(module)]
    if len({parts[0] for parts in names}) != 1 or max(map(len, names)) < 3:  # a lone layer's names say too little
        return module, []
    attribute = names[0][0]
    if attribute not in dict(module.named_children()) or attribute == "parametrizations":
        return module, []
    inner, attributes = _unwrapped(module.get_submodule(attribute))
    return inner, [attribute, *attributes]


def _beside(key: str, attributes: list[str], unused: list[str]) -> list[str]:
    """The other tensors of the saved module, where a key ends with the attributes that ``_unwrapped`` passed."""
    parts, inner = key.split("."), list(attributes)
    while parts and inner and parts[-1] == inner[-1]:
        del parts[-1], inner[-1]
    prefix = "".join(f"{part}." for part in parts)
    return [name for name in unused if name.startswith(prefix)] if inner != attributes else []


def _unused(contents: Contents, candidates: list[Candidate]) -> list[str]:
    used = {name for each in candidates if not each.fit.faults for name in each.names}
    return [name for name in contents.tensors if name not in used and not is_for_training(name)]


def _stem(name: str) -> str:
    """A name that is the same with and without wrappers and weight normalisation."""
    plain = plain_name(name)
    return plain[:-2] if plain.endswith(("_g", "_v")) else plain


def _check_finite(candidate: Candidate, path: Path) -> None:
    wanted = wanted_by(candidate.fit.module)
    for name, tensor in candidate.fit.tensors.items():
        own = wanted[name]
        # An attention mask is infinite by design, and is so in the untrained module too.
        if not tensor.to(own.dtype).isfinite().all() and (nn.parameter.is_lazy(own) or own.isfinite().all()):
            raise EdgepitchError(
                f"{path} has NaN or infinity in {name}{under(candidate.key)}: training diverged. "
                "Use an earlier checkpoint."
            )
