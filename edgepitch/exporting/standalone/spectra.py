"""The graph's twin of ``frontends/spectra.py`` and of the two front ends that build on it."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple, Sequence

import numpy as np

from edgepitch.exporting.standalone.builder import Builder
from edgepitch.exporting.standalone.fourier import Windows, power_spectra
from edgepitch.frontends.narrow_spectra import HALVING_BLOCK, halving_matrix
from edgepitch.frontends.spectra import DC_LEAK, FIRST_BIN, LOWEST_LEVEL, SILENCE
from edgepitch.model_files.signatures import AUDIO


class _Signal(NamedTuple):
    """``[streams, size + frames * stride]``, in which the call's first frame starts at ``start``."""

    name: str
    size: int
    start: int
    stride: int

    def windows(self, build: Builder, starts: Sequence[int], length: int, bins: range) -> Windows:
        """The windows that start at these samples of each frame."""
        name = build.windows(self.name, self.size, [self.start + start for start in starts], length, self.stride)
        return Windows(name, len(starts), length, bins)


def add_spectra(build: Builder, history: int, started: str, options: dict[str, Any]) -> str:
    """Features ``[streams, frames, width]``. The call's first frame starts ``history`` samples before its audio.

    ``started`` is ``[streams, frames, 1]``, and 0 for the frames before a stream's first, which count as silence.
    """
    stride, is_halved = build.graph.description.framing.stride, "stride" in options
    size = (-(-history // HALVING_BLOCK) + 1) * HALVING_BLOCK if is_halved else history
    full = _Signal(build.with_history(AUDIO, size), size, size - history, stride)
    signal = _halved(build, full) if is_halved else full
    # Bin 0 comes along, since the last window's tells the DC offset.
    groups = [
        signal.windows(build, [start for start, *_ in alike], length, range(FIRST_BIN + bins))
        for (length, bins), alike in itertools.groupby(options["windows"], key=lambda window: window[1:])
    ]
    kept = [(FIRST_BIN, bins) for *_, bins in options["windows"]]
    if "treble" in options:
        start, length, bins, first = options["treble"]
        groups.append(full.windows(build, [start], length, range(first, first + bins)))
        kept.append((0, bins))
    power, width, firsts = power_spectra(build, groups)
    edges = [edge for first, (skip, bins) in zip(firsts, kept) for edge in (first + skip, first + skip + bins)]

    # What the frame's own energy sums, and what each of the two peaks hears.
    weights = np.repeat(np.searchsorted(edges, np.arange(width), "right")[:, None] % 2, 3, axis=1).astype(float)
    weights[firsts[len(options["windows"]) - 1], 1:] = DC_LEAK
    power = build.emit("Mul", power, started)
    gain, levels = _levels(build, build.emit("MatMul", power, build.floats(weights)), options["release_db"])
    magnitudes = build.emit("Sqrt", build.emit("Sqrt", build.emit("Mul", power, gain)))
    return build.emit("Concat", *_between(build, magnitudes, edges, width), levels, axis=2)


def _between(build: Builder, rows: str, edges: list[int], width: int) -> list[str]:
    """The columns from each even edge to the next."""
    bounds = sorted({0, *edges, width})
    parts = build.split(rows, 2, *np.diff(bounds))
    return [parts[bounds.index(start)] for start in edges[::2]]


def _halved(build: Builder, full: _Signal) -> _Signal:
    blocks = build.reshape(full.name, 0, -1, HALVING_BLOCK)
    pairs = build.emit("Concat", build.slice(blocks, 1, 0, -1), build.slice(blocks, 1, 1), axis=2)
    halved = build.emit("MatMul", pairs, halving_matrix())
    return _Signal(halved, (full.size - HALVING_BLOCK) // 2, (full.start - HALVING_BLOCK) // 2, full.stride // 2)


def _levels(build: Builder, energies: str, release_db: Sequence[float]) -> tuple[str, str]:
    """For each frame, the factor that brings the recent peak's power to 1, and the two relative levels."""
    emit = build.emit
    # These logarithms count from silence, which a state of zeros then stands for.
    own, heard = build.split(emit("Sub", emit("Log", emit("Add", energies, SILENCE)), math.log(SILENCE)), 2, 1, 2)
    peaks = _peaks(build, heard, np.multiply(release_db, math.log(10) / 10))
    # From own, recent and lasting: -recent, and the first two relative to the last, in units of 40 dB.
    unit = 1 / (4 * math.log(10))
    mixing = build.floats([[0, unit, 0], [-1, 0, unit], [0, -unit, -unit]])
    minus_recent, levels = build.split(emit("MatMul", emit("Concat", own, peaks, axis=2), mixing), 2, 1, 2)
    return emit("Exp", emit("Sub", minus_recent, math.log(SILENCE))), emit("Max", levels, unit * math.log(LOWEST_LEVEL))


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
