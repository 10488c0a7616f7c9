"""Noticing labels that plainly do not belong to their audio, by comparing them with the bundled model's track.

A tracker is often wrong in a few frames, but not in nearly all of them in the same way. So only that is reported.
"""

from __future__ import annotations

import dataclasses
import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Callable, Sequence

import numpy as np

from edgepitch.errors import EdgepitchWarning
from edgepitch.evaluation.labels import Labels, timed_labels
from edgepitch.reporting.progress import progress
from edgepitch.synthesis import LabelledAudio
from edgepitch.tracking import Tracker
from edgepitch.units import cents_between, midi_to_hz

if TYPE_CHECKING:
    from edgepitch.evaluation.datasets import Recording

_HOP = 0.01
_SECONDS_HEARD = 20
_LONGEST_SHIFT, _SHORTEST_SHIFT = 200, 3  # frames
_FEWEST_FRAMES = 20
#: Pitch F1 from which labels and audio agree, and below which they have next to nothing in common.
_AGREEING, _UNRELATED = 0.6, 0.1
_HIGHEST_MIDI = 127
# Label files with no times of their own come from a published set, so a sample of them is enough.
_SAMPLE_OF_A_SET = 20

_MIDI = "fit the audio as MIDI note numbers and not as hertz, so they are read as MIDI. Head their column 'midi'"
_UNLABELLED = "leave out much of the audio, which is not scored or trained on. If it is unvoiced, add rows of 0 Hz"


@dataclasses.dataclass(frozen=True)
class _AsMidi:
    read: Callable[[Path, float], Labels]

    def __call__(self, path: Path, duration: float) -> Labels:
        time, numbers = self.read(path, duration)
        return time, _from_midi(numbers)


def verified(recordings: Sequence[Recording]) -> list[Recording]:
    """Read every recording, so that a bad file stops a run at once, and warn of labels that disagree with the audio.

    Labels that are plainly MIDI note numbers are read as such from then on.
    """
    checked = []
    heard: Counter[str] = Counter()
    doubted: dict[str, list[Path]] = defaultdict(list)
    with Tracker(backend="cpu", threads=1) as tracker:
        for recording in progress(recordings, "Checking the labels"):
            audio = recording.load()
            heard[recording.dataset] += 1
            own = recording.read_labels is timed_labels
            doubt = disagreement(audio, tracker) if own or heard[recording.dataset] <= _SAMPLE_OF_A_SET else None
            for complaint in filter(None, (doubt, _UNLABELLED if own and _is_partly_labelled(audio) else None)):
                doubted[complaint].append(recording.labels)
            if doubt == _MIDI:
                recording = dataclasses.replace(recording, read_labels=_AsMidi(recording.read_labels))
            checked.append(recording)
    for complaint, (first, *others) in doubted.items():
        also = f" and {len(others)} other file(s)" if others else ""
        warnings.warn(f"The labels in {first}{also} {complaint}.", EdgepitchWarning, stacklevel=3)
    return checked


def disagreement(audio: LabelledAudio, tracker: Tracker) -> str | None:
    """What is plainly wrong with the labels, as the rest of a sentence about them."""
    first_label = audio.time[np.argmax(audio.hz > 0)]
    start = max(0, min(first_label - _LONGEST_SHIFT * _HOP, audio.duration - _SECONDS_HEARD))
    first = round(start * audio.sample_rate)
    track = tracker.track(audio.samples[first : first + _SECONDS_HEARD * audio.sample_rate], audio.sample_rate)
    heard = np.where(track.voiced, track.frequency, 0)
    times = start + _HOP * np.arange(-_LONGEST_SHIFT, len(heard) + _LONGEST_SHIFT)
    padded = np.where((times >= audio.time[0] - _HOP) & (times <= audio.time[-1] + _HOP), audio.hz_at(times), np.nan)
    if min((padded > 0).sum(), track.voiced.sum()) < _FEWEST_FRAMES:
        return None
    labels = padded[_LONGEST_SHIFT:][: len(heard)]
    as_given = _agreement(labels, heard)
    if as_given < _AGREEING and (complaint := _wrong_pitch(labels, heard, as_given, np.nanmax(audio.hz))):
        return complaint
    if as_given < 0.95:
        shifted = [_agreement(padded[at : at + len(heard)], heard) for at in range(2 * _LONGEST_SHIFT + 1)]
        frames, best = int(np.argmax(shifted)) - _LONGEST_SHIFT, max(shifted)
        if abs(frames) >= _SHORTEST_SHIFT and best > max(_AGREEING, (1 + as_given) / 2, as_given + 0.05):
            side = "later" if frames > 0 else "earlier"
            return f"lie about {abs(frames) * 10} ms {side} than the audio. Check where their times count from"
    if as_given < _UNRELATED:
        return "hardly ever match the audio. Check that they belong to it, and that they are in seconds and hertz"
    return None


def _wrong_pitch(labels: np.ndarray, heard: np.ndarray, as_given: float, highest: float) -> str | None:
    both = (labels > 0) & (heard > 0)
    if as_given > 3 * _UNRELATED or not both.any():
        return None
    cents = float(np.median(cents_between(labels[both], heard[both])))
    transposed = _agreement(labels * 2 ** (-cents / 1200), heard)
    octaves = round(cents / 1200)
    whole_octaves = abs(cents - 1200 * octaves) < 50
    as_midi = _agreement(_from_midi(labels), heard) if highest <= _HIGHEST_MIDI else 0
    if as_midi > _AGREEING and (as_midi > transposed or not whole_octaves):
        return _MIDI
    if transposed < _AGREEING:
        return None
    side = "above" if cents > 0 else "below"
    if whole_octaves:
        distance = "an octave" if abs(octaves) == 1 else f"{abs(octaves)} octaves"
        return f"lie {distance} {side} the audio. Check how they were made"
    return f"lie about {abs(cents) / 100:.1f} semitones {side} the audio. Check their unit, and the audio's sample rate"


def _agreement(labels: np.ndarray, heard: np.ndarray) -> float:
    """Pitch F1 over the frames whose label is known."""
    said = (labels > 0).sum() + (heard[~np.isnan(labels)] > 0).sum()
    return 2 * (np.abs(cents_between(labels, heard)) < 50).sum() / max(said, 2 * _FEWEST_FRAMES)


def _from_midi(numbers: np.ndarray) -> np.ndarray:
    return np.where(numbers > 0, midi_to_hz(numbers), numbers)


def _is_partly_labelled(audio: LabelledAudio) -> bool:
    edges = audio.time.clip(0, audio.duration)
    unknown = edges[0] + audio.duration - edges[-1] + np.diff(edges)[np.isnan(audio.hz[:-1])].sum()
    return unknown > max(0.2, 0.1 * audio.duration)
