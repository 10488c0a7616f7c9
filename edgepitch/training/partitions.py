"""From the folders that a recipe names to the sounds of each part of its split."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Callable, Iterable

from edgepitch.errors import EdgepitchError
from edgepitch.evaluation.datasets import Recording, open_datasets
from edgepitch.evaluation.splits import FILE_NAME, Split, make_split
from edgepitch.training.corpus.cache import CachedAudio, labelled_audio, plain_audio, unlabelled_recordings
from edgepitch.training.recipe import SYNTHETIC_KINDS, Recipe
from edgepitch.training.augmentation.scenes import INTERFERENCE, SoundPool
from edgepitch.training.augmentation.sources import Draw, Excerpts, Instruments, Synthetic

Shown = Callable[[list, str], Iterable]


class Partitions:
    """Every recording of a recipe, backgrounds too, belongs to one part of a split that is saved with the run."""

    def __init__(self, recipe: Recipe, run: Path) -> None:
        self._recipe = recipe
        labelled = [folder for source in recipe.source if source.kind == "labelled" for folder in source.folders]
        others = [folder for source in recipe.source if source.kind != "labelled" for folder in source.folders]
        others += [folder for kind in INTERFERENCE for folder in getattr(recipe.augment, kind).folders]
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

    def pool(self, part: str, shown: Shown) -> SoundPool:
        """Prepare a part's recordings. ``shown`` wraps each list of them, to report progress."""
        sources: list[Draw] = []
        entries, band = [], None
        for source in self._recipe.source:
            if source.kind in SYNTHETIC_KINDS:
                sources.append(Synthetic(source))
            else:
                recordings = shown(self._recordings(source.folders, source.kind == "labelled", part), source.kind)
                takes = [take for one in recordings for take in labelled_audio(one, source, self._recipe.data.trackers)]
                if not takes and part == "training":
                    raise EdgepitchError(
                        f"{', '.join(source.folders)} gave nothing for a source of kind {source.kind!r}. "
                        "Check that the audio holds one clear pitch between the source's fmin and fmax."
                    )
                if not takes:
                    continue
                if source.kind == "notes":
                    band = Instruments(takes)
                sources.append(band if band and source.kind == "notes" else Excerpts(takes))
            entries.append(source)
        if not sources:
            raise EdgepitchError(f"The {part} part is empty. Raise its entry in data.shares, or add recordings.")
        backgrounds: dict[str, Draw] = {}
        for kind in INTERFERENCE:
            recordings = shown(self._recordings(getattr(self._recipe.augment, kind).folders, False, part), kind)
            heard: list[CachedAudio] = [take for recording in recordings for take in plain_audio(recording)]
            if heard:
                backgrounds[kind] = Excerpts(heard)
        return SoundPool(sources, entries, backgrounds, band)

    def _recordings(self, folders: list[str], labelled: bool, part: str) -> list[Recording]:
        if labelled:
            roots = {Path(os.path.abspath(folder)) for folder in folders}
            found = [recording for recording in self._labelled if not roots.isdisjoint(recording.audio.parents)]
        else:
            found = [recording for folder in folders for recording in self._unlabelled[folder]]
        return self._split.select(found, part)
