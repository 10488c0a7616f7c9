"""Seeded damage to valid files, for the tests that every reader gives a result or an EdgepitchError."""

import contextlib
import copy
import random
import warnings

from edgepitch import EdgepitchError

REMOVED = object()
DEEP = [[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[1]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]
WRONG_VALUES = [
    *(REMOVED, None, True, "", "12", "../x", [], {}, [[]], [None], {"a": 1}, DEEP),
    *(0, -1, 1, 3, 0.5, 1e-300, 60_000, 10**10, 10**30, 1e308, float("nan"), float("inf")),
]


def with_one_field_changed(stored, count=None, seed=0):
    """Copies of parsed JSON or TOML, each with one field removed or replaced: all of them, or a seeded ``count``."""
    changes = [(path, value) for path in _paths(stored) for value in WRONG_VALUES]
    for path, value in changes if count is None else random.Random(seed).sample(changes, min(count, len(changes))):
        parent = changed = copy.deepcopy(stored)
        for key in path[:-1]:
            parent = parent[key]
        if value is REMOVED:
            del parent[path[-1]]
        else:
            parent[path[-1]] = value
        yield changed


def _paths(value):
    children = value.items() if isinstance(value, dict) else enumerate(value[:2]) if isinstance(value, list) else ()
    for key, child in children:
        yield (key,)
        yield from ((key, *rest) for rest in _paths(child))


def with_bytes_changed(data, count, seed=0, within=None):
    """Seeded copies with bytes overwritten, inserted, removed, repeated or cut off, in the first ``within``."""
    rng = random.Random(seed)
    for _ in range(count):
        changed = bytearray(data)
        for _ in range(rng.choice([1, 1, 2, 5])):
            at, length = rng.randrange(min(len(changed), within or len(changed)) + 1), rng.choice([1, 1, 2, 4, 16])
            noise = bytes(rng.choice([0, 255, rng.randrange(256), rng.choice(data)]) for _ in range(length))
            stop, new = rng.choice(
                [*[(at + length, noise)] * 4, (at, noise), (at + length, b""), (at, changed[at:][:64]), (None, b"")]
            )
            changed[at:stop] = new
        yield bytes(changed)


def refusals(read, inputs):
    """How many of the inputs ``read`` refuses with an EdgepitchError. Any other exception fails the test."""
    refused = 0
    for given in inputs:
        refused += 1
        with warnings.catch_warnings(), contextlib.suppress(EdgepitchError):
            warnings.simplefilter("ignore")
            read(given)
            refused -= 1
    return refused
