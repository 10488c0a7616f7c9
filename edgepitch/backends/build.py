"""``edgepitch.build``: the engines that the tensorrt back end will want, made ahead of their first use."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import Sequence, cast

from edgepitch.backends.backend import FILES_TOGETHER, Use, checked_count
from edgepitch.backends.plans import plan_for
from edgepitch.backends.selection import open_backend
from edgepitch.backends.tensorrt.building import Attempts
from edgepitch.backends.tensorrt.cache import Engine
from edgepitch.backends.tensorrt.runner import TensorRTRunner
from edgepitch.files import PathLike

__all__ = ["Engine", "build"]


def build(
    model: PathLike | None = None,
    *,
    device: str = "auto",
    batch: int | None = None,
    streams: int | None = None,
    force: bool = False,
) -> list[Engine]:
    """Build, verify and cache the TensorRT engines of a model, or of every file in the device's plan.

    ``batch`` is the most new frames in a call, by default the plan's. ``streams`` adds the engine of
    ``tracker.streams`` for that many. An engine that the cache holds already is kept, unless ``force`` is set.

    Returns, for each file, the engine that tracks recordings. Its ``others`` are for live streams and short files.
    """
    plan = plan_for(device)
    uses = [(Use.LIVE, 1), (Use.FILES, FILES_TOGETHER)]
    uses += [] if streams is None else [(Use.GROUP, checked_count(streams))]
    models = plan.files() if model is None else [model]
    return [build_for(each, uses, device, plan.batch if batch is None else batch, force) for each in models]


def build_for(model: PathLike, uses: Sequence[tuple[Use, int]], device: str, batch: int, force: bool = False) -> Engine:
    """The engine for files, which holds those for each further use and number of streams."""
    attempts = Attempts.ALL if force else Attempts.MISSING
    with contextlib.closing(open_backend(model, "tensorrt", batch=batch, device=device, attempts=attempts)) as backend:
        routes = [backend.route(*use) for use in [(Use.FILE, 1), *uses]]
    engines = [cast(TensorRTRunner, route.runner).engines[profile] for route in routes for profile in route.profiles]
    first, *others = {engine.path: engine for engine in engines}.values()
    return dataclasses.replace(first, others=tuple(others))
