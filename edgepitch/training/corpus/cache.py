"""Recordings made ready to draw clips from: decoded, labelled or resynthesised once, and kept in the cache."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import json
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Sequence

import numpy as np

from edgepitch.audio import audio_files, read_audio, resample
from edgepitch.baselines import BASELINES, RATE
from edgepitch.errors import EdgepitchError
from edgepitch.evaluation.datasets import Recording
from edgepitch.files import cache_folder, replacing
from edgepitch.synthesis import LabelledAudio
from edgepitch.training.corpus.agreement import agreed_labels, held_note
from edgepitch.training.corpus.cycles import extend_voicing, follow_cycles
from edgepitch.training.corpus.named_notes import key_in, named_note
from edgepitch.training.corpus.resynthesis import Voice
from edgepitch.training.recipe import Source
from edgepitch.units import midi_to_hz

# Raise it when what is computed here changes, so that stale entries are passed over.
_CACHE_VERSION = 1
_SECONDS_PER_SONG, _MOST_SONGS = 8, 3
_FEWEST_VOICED_FRAMES = 50
_MOST_BYTES_HELD = 250_000


@dataclass(frozen=True)
class CachedAudio:
    """Cached audio at ``RATE``, which is read from disk only as far as it is used."""

    path: Path
    group: str
    time: np.ndarray
    hz: np.ndarray

    def load(self) -> LabelledAudio:
        return LabelledAudio(_samples(self.path), RATE, self.time, self.hz)


def _samples(path: Path) -> np.ndarray:
    return _short(path) if path.stat().st_size <= _MOST_BYTES_HELD else _mapped(path)


@functools.lru_cache(maxsize=4096)  # a backing band plays dozens of notes in each clip
def _short(path: Path) -> np.ndarray:
    samples = np.load(path)
    samples.flags.writeable = False
    return samples


@functools.lru_cache(maxsize=200)  # each holds a file open, and some systems allow only 256
def _mapped(path: Path) -> np.ndarray:
    return np.asarray(np.load(path, mmap_mode="r"))


def unlabelled_recordings(folder: str) -> list[Recording]:
    """The audio in a folder. Files of a subfolder form a group, as do names that differ only in their last part."""
    root = Path(folder)
    if not root.is_dir() or not (paths := audio_files(root)):
        raise EdgepitchError(f"There is no audio in {root.absolute()}. Put some there, or change the recipe's folders.")
    names = [path.relative_to(root) for path in paths]
    groups = [name.parent.as_posix() if name.parent.name else re.sub(r"[-_ ][^-_ ]*$", "", name.stem) for name in names]
    return [
        Recording(root.as_posix(), name.as_posix(), group, path, labels=path)
        for name, group, path in zip(names, groups, paths)
    ]


def plain_audio(recording: Recording) -> list[CachedAudio]:
    """A recording with no labels, to mix in behind the target."""
    return _cached(recording, ["plain"], lambda: [_unlabelled(_decoded(recording))])


def labelled_audio(recording: Recording, source: Source, trackers: Sequence[str]) -> list[CachedAudio]:
    """What a source makes of one recording, which is nothing if it has too little pitch to work with."""
    if source.kind == "labelled":
        audio = recording.load()
        (kept,) = _cached(recording, ["plain"], lambda: [_unlabelled(resample(audio.samples, audio.sample_rate, RATE))])
        return [dataclasses.replace(kept, time=audio.time, hz=audio.hz)]
    if source.kind == "dio":
        return _cached(recording, ["dio", *source.range_hz], lambda: [_by_dio(_decoded(recording), source)])
    if source.kind == "named-notes":
        return _named_note(recording, source)

    method: list = [list(trackers), *source.range_hz]
    labelled = _cached(
        recording, ["agreed", *method], lambda: [agreed_labels(_decoded(recording), trackers, *source.range_hz)]
    )
    for wanted, name, improve in (
        (source.extend_voicing, "extended", extend_voicing),
        (source.follow_cycles, "followed", follow_cycles),
    ):
        if labelled and wanted:
            method = [*method, name]
            labelled = _cached(recording, ["agreed", *method], functools.partial(_improved, labelled[0], improve))
    if source.kind == "agreed" or not labelled:
        return labelled
    if source.kind == "notes":
        return _cached(recording, ["notes", *method], lambda: list(filter(None, [held_note(labelled[0].load())])))
    if (labelled[0].hz > 0).sum() < _FEWEST_VOICED_FRAMES:
        return []
    # One analysis serves both kinds of resynthesis.
    performances = _cached(recording, ["performances", *method], lambda: _performances(labelled[0]))
    return performances[:1] if source.kind == "resynthesised" else performances[1:]


def _named_note(recording: Recording, source: Source) -> list[CachedAudio]:
    key = key_in(recording.audio.stem)
    if key is None:
        raise EdgepitchError(
            f"{recording.audio} names no key. Put one in its name, as in piano_Cs4.wav, or use the kind 'notes'."
        )
    if not (source.fmin or 0) <= midi_to_hz(key) <= (source.fmax or math.inf):
        return []
    return _cached(recording, ["named", key], lambda: list(filter(None, [named_note(_decoded(recording), key)])))


def _unlabelled(samples: np.ndarray) -> LabelledAudio:
    return LabelledAudio(samples, RATE, *np.zeros((2, 1)))


def _improved(cached: CachedAudio, improve: Callable[[LabelledAudio], LabelledAudio]) -> list[LabelledAudio]:
    return [improve(cached.load())]


def _by_dio(samples: np.ndarray, source: Source) -> LabelledAudio:
    fmin, fmax = source.range_hz
    contour = BASELINES["dio"](samples, RATE, fmin=fmin, fmax=fmax)
    return LabelledAudio(samples, RATE, contour.time, contour.frequency * contour.voiced)


def _performances(cached: CachedAudio) -> list[LabelledAudio]:
    """The recording spoken anew, then sung a number of times that grows with its length."""
    rng, audio = np.random.default_rng(list(cached.path.name.encode())), cached.load()
    voice, songs = Voice(audio), min(math.ceil(audio.duration / _SECONDS_PER_SONG), _MOST_SONGS)
    return [voice.spoken(rng), *(voice.sung(rng) for _ in range(songs))]


def _decoded(recording: Recording) -> np.ndarray:
    return resample(*read_audio(recording.audio, channel=recording.channel), RATE)


def _cached(recording: Recording, method: list, make: Callable[[], list[LabelledAudio]]) -> list[CachedAudio]:
    digest = hashlib.sha256(json.dumps([_CACHE_VERSION, recording.channel, method]).encode())
    digest.update(recording.audio.read_bytes())
    index = cache_folder("training") / f"{digest.hexdigest()[:32]}.npz"
    if not index.exists():
        made = [audio for audio in make() if len(audio.samples)]
        for number, audio in enumerate(made):
            with replacing(index.with_suffix(f".{number}.npy")) as temporary:
                np.save(temporary, audio.samples)
        with replacing(index) as temporary:
            np.savez(temporary, *(np.stack((audio.time, audio.hz)) for audio in made))
    with np.load(index) as labels:
        return [
            CachedAudio(index.with_suffix(f".{number}.npy"), recording.group, *labels[name])
            for number, name in enumerate(labels.files)
        ]
