"""Tracking a batch of clips into padded arrays."""

from __future__ import annotations

import functools
import sys
from dataclasses import dataclass
from typing import Any, Callable, Sequence

import numpy as np

from edgepitch.audio import read_audio
from edgepitch.audio.limits import checked_sample_rate
from edgepitch.audio.sources import is_file_source
from edgepitch.backends.backend import FILES_TOGETHER, Backend
from edgepitch.errors import EdgepitchError
from edgepitch.outputs.track import PitchTrack
from edgepitch.tracking.options import Options
from edgepitch.tracking.recordings import track_recording, track_together
from edgepitch.tracking.short_files import longest_short_seconds

_FEW_CHANNELS = 8


@dataclass(frozen=True, eq=False)
class PitchBatch:
    """The tracks of many clips, as arrays ``[clips, frames]``, or as tensors on the audio's device.

    Attributes:
        f0: The frequency in hertz, with 0 where unvoiced.
        frequency, confidence, voiced: As in a ``PitchTrack``. Past a clip's end, these and ``f0`` are all 0.
        lengths: The frames in each clip, ``[clips]``.
    """

    f0: Any
    frequency: Any
    confidence: Any
    voiced: Any
    lengths: Any

    def __len__(self) -> int:
        return len(self.lengths)


def track_batch(
    backend: Backend, audio: Any, sample_rate: int | None, lengths: Any, options: Options, threads: int
) -> PitchBatch:
    """``Tracker.batch``, which describes the arguments."""
    tensor = next(filter(_is_tensor, audio if isinstance(audio, (list, tuple)) else [audio]), None)
    clips = _clips(audio, lengths)
    options.decoder(backend.description)  # a wrong option is not the fault of one clip
    in_memory = [row for row, clip in enumerate(clips) if not is_file_source(clip)]
    longest = longest_short_seconds(backend) * checked_sample_rate(sample_rate) if in_memory else 0
    short = sorted((row for row in in_memory if np.size(clips[row]) <= longest), key=lambda row: np.size(clips[row]))
    short = short if len(short) > 1 and backend.joins_files() else []

    def read(row: int) -> tuple[np.ndarray, int]:
        return read_audio(clips[row], sample_rate, channel=options.channel)

    def alone(row: int) -> PitchTrack:
        return track_recording(backend, clips[row], sample_rate, options, loudness=False)

    def tracked(rows: Sequence[int]) -> list[PitchTrack]:
        if len(rows) == 1:
            return [_naming_the_clip(alone, rows[0])]
        return track_together(backend, [*map(functools.partial(_naming_the_clip, read), rows)], options, loudness=False)

    jobs = [[row] for row in sorted(set(range(len(clips))).difference(short))]
    jobs += [short[start : start + FILES_TOGETHER] for start in range(0, len(short), FILES_TOGETHER)]
    results = _mapped(tracked, jobs, 1 if backend.runners[0].shares_a_file else threads)
    tracks = {row: track for rows, found in zip(jobs, results) for row, track in zip(rows, found)}
    return _padded([tracks[row] for row in range(len(clips))], tensor)


def _naming_the_clip(work: Callable[[int], Any], row: int) -> Any:
    try:
        return work(row)
    except EdgepitchError as error:
        raise EdgepitchError(f"Clip {row} of the batch: {error}") from error


def _mapped(work: Callable[[Any], Any], jobs: list, threads: int) -> list:
    if min(threads, len(jobs)) <= 1:
        return list(map(work, jobs))
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(min(threads, len(jobs))) as pool:  # a pool that was kept would not survive a fork
        return list(pool.map(work, jobs))


def _is_tensor(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def _on_the_host(value: Any) -> Any:
    if not _is_tensor(value):
        return value
    narrow_float = value.is_floating_point() and value.element_size() < 4  # numpy has no bfloat16
    return (value.float() if narrow_float else value).detach().cpu().numpy()


def _clips(audio: Any, lengths: Any) -> list:
    audio = _on_the_host(audio)
    if isinstance(audio, np.ndarray) and audio.ndim == 3 and audio.shape[1] == 1:
        audio = audio[:, 0]
    is_list = isinstance(audio, (list, tuple)) and not any(np.isscalar(it) and not is_file_source(it) for it in audio)
    if not (is_list or (isinstance(audio, np.ndarray) and audio.ndim == 2)):
        found = f"has shape {audio.shape}" if isinstance(audio, np.ndarray) else "is not a list of clips"
        raise EdgepitchError(f"The batch {found}. Give (clips, samples) or a list of clips; for one clip, use track.")
    if not is_list and 0 < audio.shape[1] <= _FEW_CHANNELS < len(audio) // _FEW_CHANNELS:
        raise EdgepitchError(f"The batch has shape {audio.shape}, which looks like (samples, channels). Transpose it.")
    clips = [_on_the_host(clip) for clip in audio]
    if lengths is None:
        return clips
    counts = np.asarray(_on_the_host(lengths))
    if counts.shape != (len(clips),) or (len(clips) and counts.dtype.kind not in "iu"):
        raise EdgepitchError(f"lengths is not {len(clips)} whole numbers. Give each clip's length in samples.")
    for row, (clip, count) in enumerate(zip(clips, counts)):
        if is_file_source(clip) or np.ndim(clip) != 1:
            raise EdgepitchError(f"Clip {row} is not an array of one channel, so lengths cannot cut it. Leave it out.")
        if not 0 <= count <= len(clip):
            raise EdgepitchError(f"lengths[{row}] is {count}. Give 0 to {len(clip)}, the samples that the clip has.")
    return [clip[:count] for clip, count in zip(clips, counts)]


def _padded(tracks: list[PitchTrack], tensor: Any) -> PitchBatch:
    lengths = np.array([len(track) for track in tracks], np.int64)
    hertz = np.float64 if tensor is None else np.float32
    arrays = {}
    for name, dtype in (("f0", hertz), ("frequency", hertz), ("confidence", np.float32), ("voiced", bool)):
        arrays[name] = np.zeros((len(tracks), lengths.max(initial=0)), dtype)
        for row, track in zip(arrays[name], tracks):
            row[: len(track)] = getattr(track, name)
    arrays["lengths"] = lengths
    if tensor is None:
        return PitchBatch(**arrays)
    torch = sys.modules["torch"]
    return PitchBatch(**{name: torch.from_numpy(array).to(tensor.device) for name, array in arrays.items()})
