"""The audio that calibrates an export, and the different audio that checks it."""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np

from edgepitch.audio import audio_files, read_audio, resample
from edgepitch.errors import EdgepitchError
from edgepitch.synthesis import harmonic_tone, varied_audio

CALIBRATION_SEED, CHECK_SEED = 101, 202
_SYNTHESISED_SECONDS = 60
_MOST_EXCERPTS, _CHECKED_EXCERPTS = 60, 7
_SHORTEST_EXCERPT_SECONDS = 0.12
_SILENT_PEAK = 1e-4


def synthetic_audio(length: int, sample_rate: int, seed: int) -> np.ndarray:
    """``length`` samples, drawn from many phrases however few they are."""
    samples = _phrases(_SYNTHESISED_SECONDS, sample_rate, seed)
    return _excerpts(samples, length, _excerpt_count(length, sample_rate))


def recorded_audio(source: Path, length: int, sample_rate: int, *, for_checks: bool = False) -> np.ndarray:
    """Up to ``length`` samples from all over a file, or a folder of them. Checks get fewer and longer excerpts."""
    paths = audio_files(source) if source.is_dir() else [source]
    if not paths:
        raise EdgepitchError(f"{source} holds no audio to calibrate on. Name a folder of recordings, or leave it out.")
    count = _CHECKED_EXCERPTS if for_checks else _excerpt_count(length, sample_rate)
    paths = [paths[index] for index in np.linspace(0, len(paths) - 1, min(count, len(paths))).astype(int)]
    recordings = (resample(*read_audio(path), sample_rate) for path in paths)
    samples = np.concatenate([_excerpts(whole, length // len(paths), count // len(paths)) for whole in recordings])
    if np.abs(samples).max(initial=0) < _SILENT_PEAK:
        raise EdgepitchError(
            f"The calibration audio in {source} is silent. Give recordings like those you will track, or leave it out."
        )
    return samples


def full_scale_glide(length: int, sample_rate: int, start_hz: float, end_hz: float) -> np.ndarray:
    """A sawtooth driven into clipping."""
    tone = harmonic_tone(np.geomspace(start_hz, end_hz, length), sample_rate, 1 / np.arange(1, 9))
    return (1.5 * tone / np.abs(tone).max()).clip(-1, 1).astype(np.float32)


def voice_like_tone(hz: np.ndarray, sample_rate: int) -> np.ndarray:
    """A tone of this pitch at each sample, at an everyday level and with a little noise, which any tracker follows."""
    tone = harmonic_tone(hz, sample_rate, 1 / np.arange(1, 13))
    noise = np.random.default_rng(0).normal(0, 0.001, len(tone))
    return (0.3 * tone / np.abs(tone).max() + noise).astype(np.float32)


def scale_of_tones(length: int, sample_rate: int) -> np.ndarray:
    """``length`` samples of four such tones, from 150 to 400 Hz."""
    return voice_like_tone(np.geomspace(150, 400, 4)[4 * np.arange(length) // length], sample_rate)


@functools.lru_cache(maxsize=2)
def _phrases(seconds: float, sample_rate: int, seed: int) -> np.ndarray:
    return varied_audio(seconds, sample_rate, seed).samples


def _excerpt_count(length: int, sample_rate: int) -> int:
    return int(np.clip(length / sample_rate / _SHORTEST_EXCERPT_SECONDS, 1, _MOST_EXCERPTS))


def _excerpts(samples: np.ndarray, length: int, count: int) -> np.ndarray:
    """The middles of ``count`` equal parts, ``length`` samples in all."""
    if len(samples) <= length:
        return samples
    each = length // count
    return np.concatenate([part[(len(part) - each) // 2 :][:each] for part in np.array_split(samples, count)])
