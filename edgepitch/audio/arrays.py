"""Lists, arrays and tensors of any sample type, in either channel order."""

from __future__ import annotations

from typing import Any

import numpy as np

from edgepitch.errors import EdgepitchError

# One side of an array is taken for time when it is this many times as long as the other.
_CLEARLY_LONGER = 8
# Of PCM, by its bytes. numpy takes an array faster than it converts a number.
_STEPS = {size: np.array(2.0 ** (1 - 8 * size), np.float32) for size in (1, 2, 4)}
FOR_A_BATCH = "For a batch of clips, use Tracker.batch."


def as_array(audio: Any) -> np.ndarray:
    """Real numbers in one or two dimensions, not copied if they need not be."""
    samples = audio if type(audio) is np.ndarray else _converted(audio)
    if samples.dtype.kind not in "fiu":
        found = type(audio).__name__ if samples.ndim == 0 else f"an array of {samples.dtype}"
        raise EdgepitchError(f"Audio cannot be {found}. Give real samples, as floats or integers.")
    if samples.ndim not in (1, 2):
        raise EdgepitchError(
            f"The audio has shape {samples.shape}. Give one recording, as (samples,) or (samples, channels). "
            + FOR_A_BATCH
        )
    return samples


def _converted(audio: Any) -> np.ndarray:
    is_view_of_bytes = isinstance(audio, memoryview) and audio.format == "B" and not isinstance(audio.obj, np.ndarray)
    if is_view_of_bytes or isinstance(audio, (bytes, bytearray)):
        raise EdgepitchError(
            "Audio cannot be bytes, which do not tell their encoding. For raw PCM, give for example "
            'np.frombuffer(data, "<i2"); for the content of a file, io.BytesIO(data).'
        )
    if hasattr(audio, "detach"):
        if audio.device.type != "cpu":
            raise EdgepitchError(f"The tensor is on {audio.device}. Pass tensor.cpu().")
        audio = (audio.float() if audio.is_floating_point() else audio).detach().numpy()
    try:
        return np.asarray(audio)
    except (ValueError, TypeError, RuntimeError) as error:
        raise EdgepitchError(f"The audio is not an array ({error}). Give channels of equal length.") from error


def time_axis(shape: tuple[int, ...]) -> int | None:
    """Which of two axes is time, or ``None`` where either might be."""
    shorter, longer = sorted(shape)
    if shorter == 0:
        return shape.index(0)
    return shape.index(longer) if shorter == 1 or longer >= _CLEARLY_LONGER * shorter else None


def frames_by_channels(samples: np.ndarray) -> np.ndarray:
    """A view as ``[frames, channels]``, whichever axis is time."""
    if samples.ndim == 1:
        return samples[:, None]
    axis = time_axis(samples.shape)
    if axis is None:
        raise EdgepitchError(
            f"The shape {samples.shape} is ambiguous: either axis might be the channels. "
            f"Give one channel, as a one-dimensional array. {FOR_A_BATCH}"
        )
    return samples.T if axis else samples


def as_float32(samples: np.ndarray) -> np.ndarray:
    """Integers of up to 32 bits are PCM at their type's full scale; wider ones, as from a list, are plain numbers."""
    kind, size = samples.dtype.kind, samples.dtype.itemsize
    if kind == "f" or size > 4:
        return samples.astype(np.float32, copy=False)
    scaled = (samples - 2.0 ** (8 * size - 1) if kind == "u" else samples).astype(np.float32)
    scaled *= _STEPS[size]
    return scaled


def finite_peak(samples: np.ndarray, name: str) -> float:
    """The largest magnitude. NaN and infinity are errors, which call the audio ``name``."""
    peak = float(np.maximum.reduce(np.abs(samples), axis=None, initial=0))
    if not peak < np.inf:
        raise EdgepitchError(f"There are NaN or infinite samples in {name}. Mend their source, or set them to 0.")
    return peak
