"""Finding the labelled recordings in a folder, in whichever layout they were published."""

from __future__ import annotations

import dataclasses
import functools
import math
import os
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Iterable

import numpy as np

from edgepitch.audio import audio_files, read_audio
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.evaluation.labels import Labels, RegularLabels, timed_labels
from edgepitch.evaluation.tables import MAX_LABEL_BYTES
from edgepitch.files import PathLike
from edgepitch.synthesis import LabelledAudio
from edgepitch.text import read_text

PTDB_FIRST_LABEL = 0.022
LABEL_ENDINGS = (".csv", ".f0.csv", "_f0.csv", ".tsv", ".f0", ".f0.txt", ".txt")

# Audio that the published sets carry beside their labelled recordings.
_UNLABELLED_FOLDERS = {"LAR", "UndividedWavfile", "LyricsWav"}


@dataclass(frozen=True)
class Recording:
    """One audio file and its labels. ``name`` is unique within ``dataset``; ``group`` is the speaker or source."""

    dataset: str
    name: str
    group: str
    audio: Path
    labels: Path
    read_labels: Callable[[Path, float], Labels] = timed_labels
    #: The left channel holds an accompaniment, and the right the voice.
    accompanied: bool = False

    @property
    def channel(self) -> int | None:
        return 1 if self.accompanied else None

    def load(self) -> LabelledAudio:
        samples, rate = read_audio(self.audio, channel=self.channel)
        return LabelledAudio(samples, rate, *self.read_labels(self.labels, len(samples) / rate))

    def accompaniment(self) -> np.ndarray:
        return read_audio(self.audio, channel=0)[0]


def open_dataset(folder: PathLike, *, ptdb_first_label: float = PTDB_FIRST_LABEL) -> list[Recording]:
    """Every labelled recording in or below a folder, which may hold several sets."""
    recordings, unlabelled = find_recordings(folder, ptdb_first_label=ptdb_first_label)
    if not recordings:
        raise EdgepitchError(
            f"{folder} holds no labelled audio. Give the folder of MDB-stem-synth, PTDB-TUG, MIR-1K, iKala, FDA or "
            "vocadito, or put a NAME.csv with rows of time,frequency beside each NAME.wav."
        )
    if unlabelled:
        message = f"Left out {len(unlabelled)} audio file(s) with no labels, such as {unlabelled[0]}."
        warnings.warn(message, EdgepitchWarning, stacklevel=2)
    return recordings


def open_datasets(folders: Iterable[PathLike], *, ptdb_first_label: float = PTDB_FIRST_LABEL) -> list[Recording]:
    """Pool folders. A recording counts once, and sets of one name are told apart by their parent folders."""
    seen: set[Path] = set()
    pooled: list[Recording] = []
    for folder in folders:
        found = [r for r in open_dataset(folder, ptdb_first_label=ptdb_first_label) if r.audio not in seen]
        seen.update(recording.audio for recording in found)
        taken = {recording.dataset for recording in pooled}
        parents = Path(os.path.abspath(folder)).parents
        for recording in found:
            longer = (f"{parents[0].relative_to(top).as_posix()}/{recording.dataset}" for top in list(parents)[1:])
            name = recording.dataset if recording.dataset not in taken else next(n for n in longer if n not in taken)
            pooled.append(dataclasses.replace(recording, dataset=name))
    return pooled


def find_recordings(
    folder: PathLike, *, ptdb_first_label: float = PTDB_FIRST_LABEL
) -> tuple[list[Recording], list[Path]]:
    """The audio in or below a folder, or in a single file: what has labels, and what has none."""
    given = Path(os.path.abspath(folder))
    if not os.path.exists(given):
        raise EdgepitchError(f"{folder} does not exist. Give the folder that holds the recordings.")
    root, files = (given, audio_files(given)) if given.is_dir() else (given.parent, [given])
    if not math.isfinite(ptdb_first_label) or abs(ptdb_first_label) > 1:
        raise EdgepitchError(f"The time of PTDB-TUG's first label is in seconds, such as {PTDB_FIRST_LABEL}.")
    recordings, unlabelled = [], []
    singers = functools.lru_cache(maxsize=None)(_vocadito_singers)
    for audio in files:
        candidates = (
            _stems(audio),
            _ptdb(audio, root, ptdb_first_label),
            _karaoke(audio),
            _fda(audio),
            _vocadito(audio, singers),
            _beside(audio, root),
        )
        if recording := next((found for found in candidates if found and found.labels.is_file()), None):
            recordings.append(recording)
        elif _UNLABELLED_FOLDERS.isdisjoint(audio.relative_to(root).parts):
            unlabelled.append(audio)
    return _named_apart(recordings, root), unlabelled


def _named_apart(recordings: list[Recording], root: Path) -> list[Recording]:
    uses = Counter((recording.dataset, recording.name) for recording in recordings)
    return [
        dataclasses.replace(r, name=r.audio.relative_to(root).as_posix()) if uses[r.dataset, r.name] > 1 else r
        for r in recordings
    ]


def _stems(audio: Path) -> Recording | None:
    """MDB-stem-synth and Bach10-mf0-synth, whose names begin with the artist or the piece."""
    if audio.parent.name != "audio_stems":
        return None
    root = audio.parents[1]
    labels = root / "annotation_stems" / f"{audio.stem}.csv"
    return Recording(root.name, audio.stem, audio.stem.split("_")[0], audio, labels)


def _ptdb(audio: Path, root: Path, first_label: float) -> Recording | None:
    if not (match := re.fullmatch(r"mic_(([FM]\d+)_\w+)", audio.stem)):
        return None
    name, speaker = match.groups()
    folder = audio.parent
    if folder.parent.name == "MIC":
        folder = folder.parents[1] / "REF" / folder.name
    root = next((parent.parent for parent in audio.parents if parent.name == "SPEECH DATA"), root)
    reader = RegularLabels(first_label, 0.01, one_column=False)
    return Recording(root.name, name, speaker, audio, folder / f"ref_{name}.f0", reader)


def _karaoke(audio: Path) -> Recording | None:
    """MIR-1K, whose names begin with the singer, and iKala, whose names are a song's number and a part of it."""
    if audio.parent.name != "Wavfile":
        return None
    root = audio.parents[1]
    first, hop = (0.016, 0.032) if re.fullmatch(r"\d+_(chorus|verse)", audio.stem) else (0.02, 0.02)
    labels = root / "PitchLabel" / f"{audio.stem}.pv"
    reader = RegularLabels(first, hop, midi=True)
    return Recording(root.name, audio.stem, audio.stem.split("_")[0], audio, labels, reader, accompanied=True)


def _fda(audio: Path) -> Recording:
    speaker = audio.stem.rstrip("0123456789")
    root = audio.parents[1] if audio.parent.name == speaker else audio.parent
    return Recording(root.name, audio.stem, speaker, audio, audio.with_suffix(".f0ref"), RegularLabels(0, 0.015))


def _vocadito(audio: Path, singers: Callable[[Path], dict[str, str]]) -> Recording | None:
    if audio.parent.name != "Audio":
        return None
    root = audio.parents[1]
    singer = singers(root / "vocadito_metadata.csv").get(audio.stem, audio.stem)
    return Recording(root.name, audio.stem, singer, audio, root / "Annotations" / "F0" / f"{audio.stem}_f0.csv")


def _vocadito_singers(metadata: Path) -> dict[str, str]:
    if not metadata.is_file():
        return {}
    rows = (
        re.split(r"[,;\t]", line.replace('"', ""))
        for line in read_text(metadata, "label", MAX_LABEL_BYTES, any_code_page=True).split("\n")
    )
    return {f"vocadito_{cells[0].strip()}": cells[1].strip() for cells in rows if len(cells) > 1}


def _beside(audio: Path, root: Path) -> Recording | None:
    """Labels next to the audio. Files in one subfolder form a group."""
    names = (
        stem + case(end) for end in LABEL_ENDINGS for stem in (audio.stem, audio.name) for case in (str, str.upper)
    )
    labels = next((path for path in map(audio.with_name, names) if path.is_file()), None)
    if labels is None:
        return None
    name = audio.relative_to(root).with_suffix("")
    return Recording(
        root.name, name.as_posix(), name.parent.as_posix() if name.parent.name else name.name, audio, labels
    )
