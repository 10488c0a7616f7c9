"""The training loop."""

from __future__ import annotations

import contextlib
import dataclasses
import signal
import threading
import time
import warnings
from pathlib import Path
from typing import Iterable, Iterator

import numpy as np
import torch
from rich.console import Console
from rich.progress import Progress, ProgressColumn, TimeRemainingColumn
from torch.utils.data import DataLoader

from edgepitch.checkpoints import load_checkpoint, save_checkpoint
from edgepitch.description import Weights
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.networks.base import Network
from edgepitch.networks.registry import create_network
from edgepitch.training.augmentation.corruption import Corrupted
from edgepitch.training.augmentation.scenes import Scenes
from edgepitch.training.batches import Batches, Echoed
from edgepitch.training.distributed import World, joined_world
from edgepitch.training.learner import Learner
from edgepitch.training.partitions import Partitions
from edgepitch.training.recipe import Recipe
from edgepitch.training.run_folder import RunFolder
from edgepitch.training.validation import validate

_MOST_PROCESSES = 4096


def run(recipe: Recipe, folder: Path, show_progress: bool) -> Path:
    """Train by a recipe, or resume the run in ``folder``, and return the checkpoint's path."""
    with joined_world() as world:
        console = Console(stderr=True, quiet=not (show_progress and world.leads))
        columns: list[str | ProgressColumn] = [*Progress.get_default_columns()[:-1], TimeRemainingColumn(), "left"]
        with Progress(*columns, console=console, transient=True, speed_estimate_period=300) as bar:
            return Trainer(recipe, folder, world, bar).run()


class Trainer:
    def __init__(self, recipe: Recipe, folder: Path, world: World, bar: Progress) -> None:
        self._recipe, self._world, self._bar = recipe, world, bar
        self._folder = RunFolder(folder, recipe)
        self._tally, saved = world.from_leader(self._folder.resume() if world.leads else None)
        torch.manual_seed(recipe.seed)
        network = _first_network(recipe)
        partitions = Partitions(recipe, folder)
        # Each stage draws batches of its own, and all are validated on the same ones.
        stream = 1 + world.rank + _MOST_PROCESSES * recipe.stage
        self._training = Echoed(self._batches(partitions, "training", network, stream), recipe.run.echo)
        if world.leads:
            held_out = self._batches(partitions, "validation", network, 0)
            self._validation = [held_out[index] for index in range(recipe.run.validation_batches)]
        self._learner = Learner(network, recipe, world)
        if saved:
            self._learner.restore(saved)

    def _batches(self, partitions: Partitions, part: str, network: Network, stream: int) -> Batches:
        recipe, description = self._recipe, network.description
        pool = partitions.pool(part, self._shown)
        scenes = Scenes(pool, recipe.augment, description.framing.sample_rate, recipe.run.clip_seconds, recipe.seed)
        heard = Corrupted(scenes, recipe.corruption, description.framing.sample_rate) if recipe.corruption else scenes
        return Batches(heard, description, recipe.run, (recipe.seed, stream))

    def _shown(self, recordings: list, kind: str) -> Iterable:
        task = self._bar.add_task(f"preparing {kind}")
        yield from self._bar.track(recordings, task_id=task)
        self._bar.remove_task(task)

    def _progress(self) -> float:
        run, tally = self._recipe.run, self._tally
        if run.patience and tally.checks_without_gain >= run.patience:
            return 1.0
        return max(tally.step / run.steps, tally.seconds / (60 * run.minutes) if run.minutes else 0)

    def run(self) -> Path:
        run, tally, world = self._recipe.run, self._tally, self._world
        progress = world.highest(self._progress())
        if progress >= 1:
            self._bar.console.print("This run has already finished. Raise --steps or --minutes to go on.")
            return self._folder.checkpoint
        loader = DataLoader(self._training, None, sampler=range(tally.step, run.steps), num_workers=run.workers)
        task = self._bar.add_task("training", total=1, completed=progress)  # type: ignore[arg-type]
        start, losses = time.monotonic() - tally.seconds, []
        with _deferred_stop() as stop:
            for features, labels in loader:
                torch.manual_seed(hash((self._recipe.seed, world.rank, tally.step)))
                losses.append(self._learner.learn(features, labels, tally.step, progress))
                tally.step, tally.seconds = tally.step + 1, time.monotonic() - start
                stopping = world.highest(stop.is_set())
                progress = world.highest(self._progress())
                self._bar.update(task, completed=progress, description=f"step {tally.step}, loss {losses[-1]:.3f}")
                if progress >= 1 or tally.step % run.validate_every == 0:
                    if world.leads:
                        self._check(float(np.mean(losses)))
                    progress, losses = world.highest(self._progress()), []
                if progress >= 1:
                    break
                if stopping:
                    if world.leads:
                        self._folder.save(tally, self._learner.state())
                    self._bar.console.print(f"Saved at step {tally.step}. The same command resumes from there.")
                    raise KeyboardInterrupt
        return self._folder.checkpoint

    def _check(self, training_loss: float) -> None:
        """Validate, log and save. With early stopping the checkpoint is the best so far, and otherwise the latest."""
        tally, network = self._tally, self._learner.average
        result = validate(network, self._validation)
        gained = result.pitch_f1 > tally.best_f1 + self._recipe.run.least_gain
        tally.best_f1 = result.pitch_f1 if gained else tally.best_f1
        tally.checks_without_gain = 0 if gained else tally.checks_without_gain + 1
        if not self._folder.checkpoint.exists():  # a checkpoint with no state beside it could not be resumed
            self._folder.save(tally, self._learner.state())
        if gained or not self._recipe.run.patience:
            decoding = network.description.decoding
            drops_hum = decoding.drops_hum or self._recipe.drop_hum
            network.description = dataclasses.replace(
                network.description,
                decoding=dataclasses.replace(decoding, threshold=round(result.threshold, 4), drops_hum=drops_hum),
                weights=Weights(trained=True, source=_provenance(self._recipe, tally.step)),
            )
            save_checkpoint(network, self._folder.checkpoint)
        self._folder.save(tally, self._learner.state())
        self._folder.log(step=tally.step, seconds=tally.seconds, loss=training_loss, validation=result._asdict())
        self._bar.console.print(
            f"step {tally.step}: loss {training_loss:.3f}; validation loss {result.loss:.3f}, "
            f"RPA {result.rpa:.3f}, F1 {result.pitch_f1:.3f}"
        )


def _first_network(recipe: Recipe) -> Network:
    if recipe.start_from is None:
        return create_network(recipe.network, recipe.settings)
    network = load_checkpoint(recipe.start_from)
    found = network.description
    if not found.weights.trained:
        message = f"start_from is {recipe.start_from!r}, whose weights are untrained, so this run starts from nothing."
        warnings.warn(message, EdgepitchWarning, stacklevel=2)
    if found.network != recipe.network or any(found.settings.get(key) != it for key, it in recipe.settings.items()):
        raise EdgepitchError(
            f"{recipe.start_from} holds {found.network} with {found.settings}. Make the recipe's network match it."
        )
    return network


def _provenance(recipe: Recipe, steps: int) -> str:
    sources = dict.fromkeys(name for one in recipe.source for name in [Path(f).name for f in one.folders] or [one.kind])
    origin = f", starting from {Path(recipe.start_from).name}" if recipe.start_from else ""
    return f"edgepitch train: {steps} steps on {', '.join(sources)}{origin}"


@contextlib.contextmanager
def _deferred_stop() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into a request, so that the step under way is finished and saved."""
    stop = threading.Event()
    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, lambda *_: stop.set()) for number in signals}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
