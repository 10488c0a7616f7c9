"""``torchcrepe.predict``."""

from __future__ import annotations

import functools
from types import SimpleNamespace
from typing import Any, Callable

import numpy as np

from edgepitch.compat._shared import frame_count, from_the_original, pitch_at
from edgepitch.errors import EdgepitchError

__all__ = ["predict"]
__getattr__ = functools.partial(from_the_original, "torchcrepe")

SAMPLE_RATE, WINDOW_SIZE, MAX_FMAX = 16000, 1024, 2006.0


def _decoder(name: str) -> Callable[..., Any]:
    return lambda *arguments: getattr(__getattr__("decode"), name)(*arguments)


#: So that a call which names a decoder does not need torchcrepe.
decode = SimpleNamespace(**{name: _decoder(name) for name in ("argmax", "weighted_argmax", "viterbi")})


def predict(
    audio: Any,
    sample_rate: int,
    hop_length: int | None = None,
    fmin: float = 50.0,
    fmax: float = MAX_FMAX,
    model: str = "full",
    decoder: Any = decode.viterbi,
    return_harmonicity: bool = False,
    return_periodicity: bool = False,
    batch_size: int | None = None,
    device: Any = "cpu",
    pad: bool = True,
) -> Any:
    """The pitch of a tensor ``[clips, samples]``, and if asked its periodicity, as ``[clips, frames]`` on its device.

    Every frame has a pitch. ``model``, ``decoder``, ``batch_size`` and ``device`` have no effect.
    """
    if not (hasattr(audio, "new_tensor") and audio.ndim == 2):
        raise EdgepitchError("The audio is not a tensor of shape (1, samples). Give torch.tensor(samples)[None].")
    # Like the original, count at 16 kHz, where the hop is rounded down.
    hop = int((sample_rate // 100 if hop_length is None else hop_length) * SAMPLE_RATE / sample_rate)
    frames = frame_count(int(audio.shape[1] * SAMPLE_RATE / sample_rate) + WINDOW_SIZE * bool(pad), WINDOW_SIZE, hop)
    times = (hop * np.arange(frames) + (0 if pad else WINDOW_SIZE // 2)) / SAMPLE_RATE
    tracks = [pitch_at(clip, sample_rate, times, fmin=fmin, fmax=fmax) for clip in audio.detach().cpu()]
    pitch, periodicity = (
        audio[:0].float().new_tensor(np.array([getattr(track, name) for track in tracks]).reshape(-1, frames))
        for name in ("frequency", "confidence")
    )
    return (pitch, periodicity) if return_periodicity or return_harmonicity else pitch
