"""The graph's twin of ``frontends/spectra.py`` and of the two front ends that build on it."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple, Sequence

import numpy as np

from edgepitch.exporting.standalone.builder import Builder, integers
from edgepitch.exporting.standalone.fourier import power_spectra
from edgepitch.frontends.narrow_spectra import HALVING_BLOCK, halving_matrix
from edgepitch.frontends.spectra import DC_LEAK, FIRST_BIN, LOWEST_LEVEL, SILENCE
from edgepitch.runtime.standalone import AUDIO


class _Signal(NamedTuple):
    """``[streams, size + frames * stride]``, in which the call's first frame starts at ``start``."""

    name: str
    size: int
    start: int
    stride: int


def add_spectra(build: Builder, history: int, started: str, options: dict[str, Any]) -> str:
    """Features ``[streams, frames, width]``. The call's first frame starts ``history`` samples before its audio.

    ``started`` is ``[streams, frames, 1]``, and 0 for the frames before a stream's first, which count as silence.
    """
    stride, is_halved = build.graph.description.framing.stride, "stride" in options
    size = (-(-history // HALVING_BLOCK) + 1) * HALVING_BLOCK if is_halved else history
    full = _Signal(build.with_history(AUDIO, size), size, size - history, stride)
    signal, powers = _halved(build, full) if is_halved else full, []
    for (length, bins), alike in itertools.groupby(options["windows"], key=lambda window: window[1:]):
        starts = [start for start, *_ in alike]
        spectra, _ = _spectra(build, signal, starts, length, 0, FIRST_BIN + bins)
        powers.append(build.reshape(build.slice(spectra, 1, FIRST_BIN, FIRST_BIN + bins), -1, len(starts) * bins))
    offset = build.slice(build.reshape(build.slice(spectra, 1, 0, 1), -1, len(starts)), 1, -1)
    if "treble" in options:
        start, length, bins, first = options["treble"]
        spectra, lowest = _spectra(build, full, [start], length, first, first + bins)
        powers.append(build.slice(spectra, 1, first - lowest, first - lowest + bins))
    power = build.emit("Concat", *powers, axis=1)
    gain, levels = _levels(build, power, offset, started, options["release_db"])
    scaled = build.emit("Mul", build.by_stream(power, build.graph.description.front_end.shape[0] - 2), gain)
    return build.emit("Concat", build.emit("Sqrt", build.emit("Sqrt", scaled)), levels, axis=2)


def _halved(build: Builder, full: _Signal) -> _Signal:
    blocks = build.reshape(full.name, 0, -1, HALVING_BLOCK)
    pairs = build.emit("Concat", build.slice(blocks, 1, 0, -1), build.slice(blocks, 1, 1), axis=2)
    halved = build.emit("MatMul", pairs, halving_matrix())
    return _Signal(halved, (full.size - HALVING_BLOCK) // 2, (full.start - HALVING_BLOCK) // 2, full.stride // 2)


def _spectra(
    build: Builder, signal: _Signal, starts: Sequence[int], length: int, first: int, stop: int
) -> tuple[str, int]:
    starts = [signal.start + start for start in starts]
    return power_spectra(
        build, build.windows(signal.name, signal.size, starts, length, signal.stride), length, first, stop
    )


def _levels(build: Builder, power: str, offset: str, started: str, release_db: Sequence[float]) -> tuple[str, str]:
    """For each frame, the factor that brings the recent peak's power to 1, and the two relative levels."""
    emit = build.emit
    # In nepers above silence, so that a zero state is silence: the frame's own energy, then what each peak hears.
    energy = emit("Add", emit("ReduceSum", power, integers(1)), SILENCE)
    energies = emit("Add", energy, emit("Mul", offset, build.floats([0, DC_LEAK, DC_LEAK])))
    nepers = emit("Mul", build.by_stream(emit("Sub", emit("Log", energies), math.log(SILENCE)), 3), started)
    own, heard = build.split(nepers, 2, 1, 2)
    recent, lasting = build.split(_peaks(build, heard, np.multiply(release_db, math.log(10) / 10)), 2, 1, 1)
    gain = emit("Mul", emit("Exp", emit("Sub", -math.log(SILENCE), recent)), started)
    relative = emit("Max", emit("Sub", emit("Concat", own, recent, axis=2), lasting), math.log(LOWEST_LEVEL))
    return gain, emit("Mul", relative, 1 / (4 * math.log(10)))


def _peaks(build: Builder, heard: str, release: np.ndarray) -> str:
    """``peak[t] = max(heard[t], peak[t - 1] - release)``, for ``[streams, frames, peaks]``.

    A peak's excess over what is heard is a ReLU network's recurrence, which costs the same for each frame however long
    the call is: ``excess[t] = relu(excess[t - 1] + heard[t - 1] - heard[t] - release)``.
    """
    emit, count = build.emit, len(release)
    last = build.state(count)
    earlier = build.slice(emit("Concat", build.reshape(last, 0, 1, count), heard, axis=1), 1, 0, -1)
    falls = emit("Transpose", emit("Sub", earlier, heard), perm=[1, 0, 2])
    identity, bias = build.floats([np.eye(count)]), build.floats([[*-release, *np.zeros(count)]])
    excess = emit("RNN", falls, identity, identity, bias, hidden_size=count, activations=["Relu"])
    peaks = emit("Add", heard, emit("Transpose", build.reshape(excess, 0, -1, count), perm=[1, 0, 2]))
    build.update(last, build.reshape(build.slice(peaks, 1, -1), 0, count))
    return peaks
