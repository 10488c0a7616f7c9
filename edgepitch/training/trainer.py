"""The training loop."""

from __future__ import annotations

import contextlib
import dataclasses
import signal
import threading
import time
import warnings
from pathlib import Path
from typing import Dict, Iterable, Iterator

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
from edgepitch.training.recipe import Recipe, Source
from edgepitch.training.run_folder import RunFolder
from edgepitch.training.validation import Validation, validate

_MOST_PROCESSES = 4096
#: The log's keys for the recipe's own sources, and for those that ``replay`` adds.
_OWN, _SYNTHETIC = "validation", "synthetic"
_Results = Dict[str, Validation]
#: A smaller fall of F1 on the synthetic sounds is within the noise of a few batches.
_FORGOTTEN = 0.02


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
        taught = self._batches(partitions, "training", [*recipe.source, *recipe.replayed], network, stream)
        self._training = Echoed(taught, recipe.run.echo)
        self._learner = Learner(network, recipe, world)
        self._start: _Results = {}
        if world.leads:
            self._validation = {}
            for name, sources in {_OWN: recipe.source, _SYNTHETIC: recipe.replayed}.items():
                if sources:
                    held_out = self._batches(partitions, "validation", sources, network, 0)
                    self._validation[name] = [held_out[index] for index in range(recipe.run.validation_batches)]
            if recipe.start_from:
                self._start = self._validated()
                if not saved:
                    self._record(validate(self._learner.average, [taught[0]]).loss, self._start)
        if saved:
            self._learner.restore(saved)

    def _batches(
        self, partitions: Partitions, part: str, sources: list[Source], network: Network, stream: int
    ) -> Batches:
        recipe, description = self._recipe, network.description
        pool = partitions.pool(part, sources, self._shown)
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
            return self._result()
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
                if progress >= 1:
                    self._learner.blend_with_start()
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
        self._compare_with_start()
        return self._result()

    def _result(self) -> Path:
        return self._folder.best if self._recipe.fine_tune else self._folder.checkpoint

    def _validated(self) -> _Results:
        """The threshold is fitted on the recipe's own sources."""
        own = validate(self._learner.average, self._validation[_OWN])
        others = {name: batches for name, batches in self._validation.items() if name != _OWN}
        return {_OWN: own, **{name: validate(self._learner.average, it, own.threshold) for name, it in others.items()}}

    def _check(self, training_loss: float) -> None:
        tally, results = self._tally, self._validated()
        gained = results[_OWN].pitch_f1 > tally.best_f1 + self._recipe.run.least_gain
        tally.best_f1 = results[_OWN].pitch_f1 if gained else tally.best_f1
        tally.checks_without_gain = 0 if gained else tally.checks_without_gain + 1
        self._record(training_loss, results, self._folder.last, *[self._folder.checkpoint] * gained)

    def _record(self, training_loss: float, results: _Results, *checkpoints: Path) -> None:
        """Log and save. The weights go to these checkpoints, and to the best one if they are that."""
        tally, network, own, folder = self._tally, self._learner.average, results[_OWN], self._folder
        if not folder.checkpoint.exists():  # a checkpoint with no state beside it could not be resumed
            folder.save(tally, self._learner.state())
        if own.pitch_f1 > tally.kept_f1:
            tally.kept_f1, tally.kept_step, checkpoints = own.pitch_f1, tally.step, (*checkpoints, folder.best)
        decoding = network.description.decoding
        drops_hum = decoding.drops_hum or self._recipe.drop_hum
        network.description = dataclasses.replace(
            network.description,
            decoding=dataclasses.replace(decoding, threshold=round(own.threshold, 4), drops_hum=drops_hum),
            weights=Weights(trained=True, source=_provenance(self._recipe, tally.step)),
        )
        for path in set(checkpoints):
            save_checkpoint(network, path)
        folder.save(tally, self._learner.state())
        figures = {name: result._asdict() for name, result in results.items()}
        folder.log(step=tally.step, seconds=tally.seconds, loss=training_loss, **figures)
        self._latest = results
        starts = {name: f" (start {it.pitch_f1:.3f})" for name, it in self._start.items() if tally.step}
        f1s = [f"F1 {result.pitch_f1:.3f}{starts.get(name, '')}" for name, result in results.items()]
        self._bar.console.print(
            f"step {tally.step}: loss {training_loss:.3f}; validation loss {own.loss:.3f}, RPA {own.rpa:.3f}, "
            + "; synthetic ".join(f1s),
            soft_wrap=True,
        )

    def _compare_with_start(self) -> None:
        for name, start in self._start.items():
            change = f"an F1 of {self._latest[name].pitch_f1:.3f} against {start.pitch_f1:.3f}"
            if name == _OWN and round(self._latest[name].pitch_f1, 3) < round(start.pitch_f1, 3):
                best = f"those of step {self._tally.kept_step}" if self._tally.kept_step else "the first ones"
                message = f"The last weights are worse than the first, with {change}. {self._folder.best} holds {best}."
                warnings.warn(
                    f"{message} Check the labels, or lower the learning rate.", EdgepitchWarning, stacklevel=2
                )
            elif self._latest[name].pitch_f1 < start.pitch_f1 - _FORGOTTEN:
                message = f"The last weights are worse than the first on synthetic sounds, with {change}."
                warnings.warn(f"{message} Raise replay, or take fewer steps.", EdgepitchWarning, stacklevel=2)


def _first_network(recipe: Recipe) -> Network:
    if recipe.start_from is None:
        return create_network(recipe.network, recipe.settings)
    network = load_checkpoint(recipe.start_from)
    found = network.description
    if not found.weights.trained:
        message = f"start_from is {recipe.start_from!r}, whose weights are untrained, so this run starts from nothing."
        warnings.warn(message, EdgepitchWarning, stacklevel=2)
    if found.network == recipe.network:
        if all(found.settings.get(key) == it for key, it in recipe.settings.items()):
            return network
        if grown := network.grown(recipe.settings):
            return grown
    raise EdgepitchError(
        f"{recipe.start_from} holds {found.network} with {found.settings}. Make the recipe's network match it."
    )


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
