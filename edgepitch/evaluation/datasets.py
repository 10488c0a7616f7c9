"""Finding the labelled recordings in a folder, in whichever layout they were published."""

from __future__ import annotations

import dataclasses
import functools
import os
import re
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Iterable

import numpy as np

from edgepitch.audio import audio_files, read_audio, resample
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.evaluation.labels import Labels, RegularLabels, timed_labels
from edgepitch.evaluation.plausibility import verified
from edgepitch.evaluation.tables import MAX_LABEL_BYTES
from edgepitch.files import PathLike
from edgepitch.synthesis import LabelledAudio
from edgepitch.text import read_text

PTDB_FIRST_LABEL = 0.022
LABEL_ENDINGS = (".csv", ".f0.csv", "_f0.csv", ".tsv", ".f0", ".f0.txt", ".txt", ".PitchTier")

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
    #: The other instruments of the same piece.
    other_stems: tuple[Path, ...] = ()
    #: Whether ``group`` names a speaker or a singer.
    by_speaker: bool = False

    @property
    def channel(self) -> int | None:
        return 1 if self.accompanied else None

    def load(self) -> LabelledAudio:
        """The samples at their own rate, with their labels."""
        samples, rate = read_audio(self.audio, channel=self.channel)
        return LabelledAudio(samples, rate, *self.read_labels(self.labels, len(samples) / rate))

    @property
    def has_accompaniment(self) -> bool:
        return self.accompanied or bool(self.other_stems)

    def accompaniment(self, length: int, sample_rate: int) -> np.ndarray:
        """What was played along with the labelled source, as ``length`` samples."""
        parts = [read_audio(self.audio, channel=0)] if self.accompanied else map(read_audio, self.other_stems)
        mixed = np.zeros(length, np.float32)
        for samples, rate in parts:
            part = resample(samples, rate, sample_rate)[:length]
            mixed[: len(part)] += part
        return mixed


def open_dataset(folder: PathLike, *, ptdb_first_label: float = PTDB_FIRST_LABEL) -> list[Recording]:
    """Every labelled recording in or below a folder, which may hold several sets. No file is read yet."""
    return open_datasets([folder], ptdb_first_label=ptdb_first_label, verify=False)


def open_datasets(
    folders: Iterable[PathLike], *, ptdb_first_label: float = PTDB_FIRST_LABEL, verify: bool = True
) -> list[Recording]:
    """The labelled recordings of several folders, each counted once. ``verify`` compares labels with their audio."""
    pooled: dict[Path, Recording] = {}
    for folder in folders:
        recordings, unlabelled = _search(folder, ptdb_first_label)
        if not recordings:
            raise EdgepitchError(
                f"{folder} holds no labelled audio. Give the folder of MDB-stem-synth, PTDB-TUG, MIR-1K, iKala, FDA "
                "or vocadito, or put a NAME.csv with rows of time,frequency beside each NAME.wav."
            )
        if unlabelled:
            message = f"Left out {len(unlabelled)} audio file(s) with no labels, such as {unlabelled[0]}."
            warnings.warn(message, EdgepitchWarning, stacklevel=2)
        for recording in recordings:
            pooled.setdefault(recording.audio, recording)
    named = _named(list(pooled.values()))
    return verified(named) if verify else named


def find_recordings(
    folder: PathLike, *, ptdb_first_label: float = PTDB_FIRST_LABEL
) -> tuple[list[Recording], list[Path]]:
    """The audio in or below a folder, or in a single file: what has labels, and what has none."""
    recordings, unlabelled = _search(folder, ptdb_first_label)
    return _named(recordings), unlabelled


def _search(folder: PathLike, ptdb_first_label: float) -> tuple[list[Recording], list[Path]]:
    """As ``find_recordings``, but each set still goes by the whole path of its folder."""
    given = Path(os.path.abspath(folder))
    if not os.path.exists(given):
        raise EdgepitchError(f"{folder} does not exist. Give the folder that holds the recordings.")
    if not abs(ptdb_first_label) <= 1:
        raise EdgepitchError(f"The time of PTDB-TUG's first label is in seconds, such as {PTDB_FIRST_LABEL}.")
    root, files = (given, audio_files(given)) if given.is_dir() else (given.parent, [given])
    recordings, unlabelled = [], []
    singers = functools.lru_cache(maxsize=None)(_vocadito_singers)
    pieces = defaultdict(list)
    for audio in files:
        pieces[_piece(audio)].append(audio)
    for audio in files:
        candidates = (
            _stems(audio, pieces),
            _ptdb(audio, root, ptdb_first_label),
            _karaoke(audio),
            _fda(audio),
            _vocadito(audio, singers),
            _beside(audio, root),
        )
        if recording := next((found for found in candidates if found and os.path.isfile(found.labels)), None):
            recordings.append(recording)
        elif _UNLABELLED_FOLDERS.isdisjoint(audio.relative_to(root).parts):
            unlabelled.append(audio)
    return recordings, unlabelled


def _named(recordings: list[Recording]) -> list[Recording]:
    """Shorten each set's path to the ending that tells it apart, and lengthen recordings' names that clash."""
    roots = {recording.dataset: Path(recording.dataset).parts for recording in recordings}
    datasets = {}
    for root, parts in roots.items():
        length = 1
        while any(other != parts and other[-length:] == parts[-length:] for other in roots.values()):
            length += 1
        datasets[root] = Path(*parts[-length:]).as_posix()
    uses = Counter((recording.dataset, recording.name) for recording in recordings)
    named = []
    for recording in recordings:
        root, name = recording.dataset, recording.name
        if uses[root, name] > 1:
            name = recording.audio.relative_to(root).as_posix()
        named.append(dataclasses.replace(recording, dataset=datasets[root], name=name))
    return named


def _piece(stem: Path) -> tuple[Path, str]:
    """What the stems of one piece share: their folder, and their names up to the instrument or its number."""
    return stem.parent, stem.name.rpartition("_")[0] or stem.name


def _stems(audio: Path, pieces: dict[tuple[Path, str], list[Path]]) -> Recording | None:
    """MDB-stem-synth and Bach10-mf0-synth, whose names begin with the artist or the piece."""
    if audio.parent.name != "audio_stems":
        return None
    root = audio.parents[1]
    labels = root / "annotation_stems" / f"{audio.stem}.csv"
    others = tuple(stem for stem in pieces[_piece(audio)] if stem != audio)
    return Recording(str(root), audio.stem, audio.stem.split("_")[0], audio, labels, other_stems=others)


def _ptdb(audio: Path, root: Path, first_label: float) -> Recording | None:
    if not (match := re.fullmatch(r"mic_(([FM]\d+)_\w+)", audio.stem)):
        return None
    name, speaker = match.groups()
    folder = audio.parent
    if folder.parent.name == "MIC":
        folder = folder.parents[1] / "REF" / folder.name
    root = next((parent.parent for parent in audio.parents if parent.name == "SPEECH DATA"), root)
    reader = RegularLabels(first_label, 0.01, one_column=False)
    return Recording(str(root), name, speaker, audio, folder / f"ref_{name}.f0", reader, by_speaker=True)


def _karaoke(audio: Path) -> Recording | None:
    """MIR-1K, whose names begin with the singer, and iKala, whose names are a song's number and a part of it."""
    if audio.parent.name != "Wavfile":
        return None
    root = audio.parents[1]
    is_ikala = bool(re.fullmatch(r"\d+_(chorus|verse)", audio.stem))
    first, hop = (0.016, 0.032) if is_ikala else (0.02, 0.02)
    labels = root / "PitchLabel" / f"{audio.stem}.pv"
    reader, group = RegularLabels(first, hop, midi=True), audio.stem.split("_")[0]
    return Recording(str(root), audio.stem, group, audio, labels, reader, accompanied=True, by_speaker=not is_ikala)


def _fda(audio: Path) -> Recording:
    speaker = audio.stem.rstrip("0123456789")
    root = audio.parents[1] if audio.parent.name == speaker else audio.parent
    labels, reader = audio.with_suffix(".f0ref"), RegularLabels(0, 0.015)
    return Recording(str(root), audio.stem, speaker, audio, labels, reader, by_speaker=bool(speaker))


def _vocadito(audio: Path, singers: Callable[[Path], dict[str, str]]) -> Recording | None:
    if audio.parent.name != "Audio":
        return None
    root = audio.parents[1]
    singer = singers(root / "vocadito_metadata.csv").get(audio.stem, audio.stem)
    labels = root / "Annotations" / "F0" / f"{audio.stem}_f0.csv"
    return Recording(str(root), audio.stem, singer, audio, labels, by_speaker=singer != audio.stem)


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
    cases = (str, str.upper, str.lower)
    names = (stem + case(end) for end in LABEL_ENDINGS for stem in (audio.stem, audio.name) for case in cases)
    labels = next((path for path in map(audio.with_name, names) if os.path.isfile(path)), None)
    if labels is None:
        return None
    name = audio.relative_to(root).with_suffix("")
    group = name.parent.as_posix() if name.parent.name else name.name
    return Recording(str(root), name.as_posix(), group, audio, labels, by_speaker=bool(name.parent.name))
