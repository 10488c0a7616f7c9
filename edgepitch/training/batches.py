"""Scenes as a network sees them. A batch depends only on its seed and number, so a run resumes where it stopped."""

from __future__ import annotations

from typing import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from edgepitch.description import ModelDescription
from edgepitch.errors import EdgepitchError
from edgepitch.frontends import create_front_end
from edgepitch.inference.framing import Framer
from edgepitch.training.augmentation.corruption import Corrupted
from edgepitch.training.augmentation.scenes import Scenes
from edgepitch.training.recipe import Run

#: Steps between two uses of an echoed batch. Most numbers of workers divide it, so the worker that made it gets it.
_ECHO_DISTANCE = 120


class Batches(Dataset):
    """Batch i is features ``[clips, frames, *shape]`` and labels ``[clips, estimates]``."""

    def __init__(
        self, scenes: Scenes | Corrupted, description: ModelDescription, run: Run, seed: Sequence[int]
    ) -> None:
        if run.frames_per_clip and (description.state or description.context.multiple > 1):
            raise EdgepitchError(f"{description.network} needs consecutive frames. Remove run.frames_per_clip.")
        self._scenes, self._description, self._run, self._seed = scenes, description, run, seed

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        rng = np.random.default_rng([*self._seed, index])
        features, labels = zip(*(self._clip(rng) for _ in range(self._run.batch)))
        return torch.from_numpy(np.stack(features)), torch.from_numpy(np.stack(labels).astype(np.float32))

    def _clip(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        description, framing, context = self._description, self._description.framing, self._description.context
        scene = self._scenes.draw(rng)
        frames = Framer(framing).push(scene.samples)
        count = len(frames) // context.multiple * context.multiple
        first_whole = -(-framing.centre // framing.stride)
        neighbours = np.arange(-context.past, context.future + 1)
        if count < max(context.minimum, first_whole + (len(neighbours) if self._run.frames_per_clip else 1)):
            raise EdgepitchError(f"{description.network} needs longer clips. Raise run.clip_seconds.")
        hz = scene.hz_at(np.arange(count * framing.estimates) * description.hop_seconds).reshape(count, -1)
        chosen: slice | np.ndarray = slice(count)
        scored: bool | np.ndarray = True
        if self._run.frames_per_clip:
            # Each frame brings the neighbours that it depends on, which are not scored themselves.
            candidates = np.arange(first_whole + context.past, count - context.future)
            chosen = (np.resize(rng.permutation(candidates), (self._run.frames_per_clip, 1)) + neighbours).ravel()
            scored = np.tile(neighbours == 0, self._run.frames_per_clip)[:, None]
        # A pitch that the network cannot name is unvoiced, or it would learn to give another note for it.
        hz[(hz < description.bins.hz(-0.5)) | (hz > description.bins.hz(description.bins.count - 0.5))] = 0
        labels = np.where(scored, hz[chosen], np.nan)
        return create_front_end(description)(frames[chosen]), labels.ravel()


class Echoed(Dataset):
    """The batch for each step, where every batch is learnt from ``echo`` times. That saves making most of them."""

    def __init__(self, batches: Batches, echo: int) -> None:
        self._batches, self._echo = batches, echo
        self._recent: dict[int, tuple[int, tuple[Tensor, Tensor]]] = {}

    def __getitem__(self, step: int) -> tuple[Tensor, Tensor]:
        if self._echo == 1:
            return self._batches[step]
        lap, slot = divmod(step, _ECHO_DISTANCE)
        index = lap // self._echo * _ECHO_DISTANCE + slot
        if slot not in self._recent or self._recent[slot][0] != index:
            self._recent[slot] = index, self._batches[index]
        return self._recent[slot][1]
