"""The training and validation parts of a recipe's recordings, each as a pool of sounds."""

from __future__ import annotations

import fnmatch
import os
from pathlib import Path
from typing import Callable, Iterable

from edgepitch.errors import EdgepitchError
from edgepitch.evaluation.datasets import Recording, open_datasets
from edgepitch.evaluation.splits import FILE_NAME, Split, make_split
from edgepitch.training.augmentation.sources import Draw, Excerpts, Instruments, SoundPool, Synthetic
from edgepitch.training.corpus.cache import CachedAudio, labelled_audio, plain_audio, unlabelled_recordings
from edgepitch.training.recipe import INTERFERENCE, NOTE_KINDS, SYNTHETIC_KINDS, Recipe, Source

Shown = Callable[[list, str], Iterable]


class Partitions:
    """Every recording of a recipe, backgrounds too, belongs to one part of a split that is saved with the run."""

    def __init__(self, recipe: Recipe, run: Path) -> None:
        self._recipe = recipe
        labelled = [folder for source in recipe.source if source.kind == "labelled" for folder in source.folders]
        others = [folder for source in recipe.source if source.kind != "labelled" for folder in source.folders]
        others += [folder for kind in INTERFERENCE for folder in getattr(recipe.augment, kind).folders]
        others += recipe.augment.rooms
        self._labelled = open_datasets(labelled, ptdb_first_label=recipe.data.ptdb_first_label)
        self._unlabelled = {folder: unlabelled_recordings(folder) for folder in others}
        everything = [*self._labelled, *(recording for found in self._unlabelled.values() for recording in found)]
        self._split = self._kept_split(everything, run)

    def _kept_split(self, recordings: list[Recording], run: Path) -> Split:
        data = self._recipe.data
        split = make_split(recordings, by=data.split, seed=self._recipe.seed, shares=data.shares)
        if (run / FILE_NAME).exists():
            # A resumed run holds out what it held out before; recordings added to a set since then are trained on.
            earlier = Split.load(run).parts
            for dataset in earlier["training"].keys() & split.parts["training"].keys():
                held_out = {part: earlier[part][dataset] for part in ("validation", "test")}
                names = {one.name for one in recordings if one.dataset == dataset}
                for part, members in {**held_out, "training": sorted(names.difference(*held_out.values()))}.items():
                    split.parts[part][dataset] = members
        split.save(run)
        return split

    def pool(self, part: str, wanted: list[Source], shown: Shown) -> SoundPool:
        """Prepare a part of these sources. ``shown`` wraps each list of recordings, to report progress."""
        sources: list[Draw] = []
        entries, notes = [], []
        for source in wanted:
            if source.kind in SYNTHETIC_KINDS:
                sources.append(Synthetic(source))
            else:
                recordings = shown(self._recordings(source.folders, source.kind == "labelled", part), source.kind)
                made = [
                    audio for one in recordings for audio in labelled_audio(one, source, self._recipe.data.trackers)
                ]
                if not made and part == "training":
                    raise EdgepitchError(
                        f"{', '.join(source.folders)} gave nothing for a source of kind {source.kind!r}. "
                        "Check that the audio holds one clear pitch between the source's fmin and fmax."
                    )
                if not made:
                    continue
                notes += made if source.kind in NOTE_KINDS else []
                sources.append(Instruments(made) if source.kind in NOTE_KINDS else Excerpts(made))
            entries.append(source)
        if not sources:
            raise EdgepitchError(f"The {part} part is empty. Raise its entry in data.shares, or add recordings.")
        backgrounds: dict[str, Draw] = {}
        for kind in INTERFERENCE:
            interference = getattr(self._recipe.augment, kind)
            recordings = [
                recording
                for recording in self._recordings(interference.folders, False, part)
                if not any(fnmatch.fnmatch(recording.name, pattern) for pattern in interference.exclude)
            ]
            if heard := _plain(shown(recordings, kind)):
                backgrounds[kind] = Excerpts(heard)
        rooms = _plain(shown(self._recordings(self._recipe.augment.rooms, False, part), "rooms"))
        return SoundPool(sources, entries, backgrounds, Instruments(notes) if notes else None, rooms)

    def _recordings(self, folders: list[str], labelled: bool, part: str) -> list[Recording]:
        if labelled:
            roots = {Path(os.path.abspath(folder)) for folder in folders}
            found = [recording for recording in self._labelled if not roots.isdisjoint(recording.audio.parents)]
        else:
            found = [recording for folder in folders for recording in self._unlabelled[folder]]
        return self._split.select(found, part)


def _plain(recordings: Iterable[Recording]) -> list[CachedAudio]:
    return [audio for recording in recordings for audio in plain_audio(recording)]
