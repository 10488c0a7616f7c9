"""Finding the sets of weights in a file that fit, and choosing one.

A set is all the tensors under one key, which is a leading part of their dotted names. Nested dicts and the prefixes
of wrappers are therefore the same thing.
"""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Callable, NamedTuple

import torch

from edgepitch.checkpoints.contents import DEEPEST_NESTING
from edgepitch.checkpoints.fitting import Fit, is_layer, is_wrapper
from edgepitch.errors import unknown
from edgepitch.networks.upstream import Tensors

#: The key of the file's top level.
TOP = "."
#: Where trainers put the weights that they mean, in order of preference: ours and Lightning, penn, MF-PAM, and habit.
USUAL_KEYS = ("state_dict", "model", "estimator", "model_state_dict", "net")
_AVERAGE = re.compile(r"(?<![a-z])(ema|swa|avg|averaged?|shadow)(?![a-z])")


class Candidate(NamedTuple):
    """A set of weights that has some of a network's names."""

    key: str
    #: The full names of its tensors.
    names: frozenset[str]
    fit: Fit


def candidates_in(tensors: Tensors, attempt: Callable[[Tensors], Fit | None]) -> list[Candidate]:
    """Each set that ``attempt`` recognises: those that fit in order of preference, then the others, nearest first."""
    sets: dict[str, dict[str, str]] = defaultdict(dict)
    for name in tensors:
        parts = name.split(".", DEEPEST_NESTING)
        for depth in range(len(parts)):
            sets[".".join(parts[:depth]) or TOP][name] = ".".join(parts[depth:])

    # The deepest come first, so that a copy kept inside a network, as an average may be, is not taken for part of it.
    found: dict[str, Candidate] = {}
    copies: set[str] = set()
    for key in sorted(sets, key=lambda key: -len(_parts(key))):
        members = {name: short for name, short in sets[key].items() if name not in copies}
        fit = attempt({short: tensors[name] for name, short in members.items()})
        if fit is not None:
            found[key] = Candidate(key, frozenset(members), fit)
            if not fit.faults or (_lacks_only_buffers(fit) and not is_wrapper(key.rpartition(".")[2])):
                copies.update(members)
    return sorted((found[key] for key in sets if key in found), key=_rank)


def under_key(candidates: list[Candidate], key: str | None) -> list[Candidate]:
    """Those that a user's key means, or all without one. It may leave out the start or the end of a longer key."""
    if key is None:
        return candidates
    asked = ".".join(_parts(key))
    tests: tuple[Callable[[str], bool], ...] = (
        lambda offered: offered == (asked or TOP),
        lambda offered: offered.startswith(f"{asked}."),
        lambda offered: f".{asked}." in f".{offered}.",
    )
    for test in tests:
        if chosen := [each for each in candidates if test(each.key)]:
            return chosen
    raise unknown("key", key, [each.key for each in candidates if not each.fit.faults] or [candidates[0].key])


def same_values(first: Fit, second: Fit) -> bool:
    """Whether two sets would give the same network."""
    return first.tensors.keys() == second.tensors.keys() and all(
        torch.equal(tensor, second.tensors[name]) for name, tensor in first.tensors.items()
    )


def _parts(key: str) -> list[str]:
    return [part for part in key.split(".") if part]


def _lacks_only_buffers(fit: Fit) -> bool:
    return fit.faults == len(fit.missing) and not any(is_layer(name) for name in fit.missing)


def _rank(candidate: Candidate) -> tuple[bool, int, int, bool, list[int]]:
    fit, last = candidate.fit, len(USUAL_KEYS)
    places = [USUAL_KEYS.index(part) if part in USUAL_KEYS else last for part in _parts(candidate.key)]
    averaged = bool(_AVERAGE.search(candidate.key.lower()))
    return fit.faults > 0, len(fit.missing), fit.faults, averaged, [*places, last]
