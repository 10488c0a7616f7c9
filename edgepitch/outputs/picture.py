"""The contour over its spectrogram."""

from __future__ import annotations

import threading
from typing import Any, BinaryIO

import numpy as np

from edgepitch.audio import Audio, open_audio
from edgepitch.audio.conditioning import Conditioner
from edgepitch.description import Framing
from edgepitch.inference.framing import Framer
from edgepitch.inference.grid import frame_spacing
from edgepitch.outputs.track import PitchTrack

_RATE, _WINDOW, _FFT = 8000, 512, 2048
_COLUMNS, _ROWS = 1300, 400
_FINEST_HOP = 16
_IMAGE: dict[str, Any] = {
    "cmap": "Greys",
    "vmin": -60,
    "vmax": 12,
    "origin": "lower",
    "aspect": "auto",
    "interpolation": "nearest",
    "interpolation_stage": "data",  # less memory than colouring first
}
_MOST_POINTS = 15_000
_TICKS = (20, 30, 50, 70, 100, 150, 200, 300, 500, 700, 1000, 1500, 2000, 3000)
_JUMP_OCTAVES = 0.25
_COLOUR = "#e8380d"
_MATPLOTLIB = threading.Lock()  # it is not safe to draw from two threads


def draw(
    track: PitchTrack, file: BinaryIO, *, kind: str, audio: Audio, sample_rate: int | None, channel: int | None
) -> None:
    """Draw a "png" or "svg" picture, over the spectrogram of ``audio`` unless that is ``None``."""
    import matplotlib
    from matplotlib.figure import Figure

    end = max(track.time[-1] if len(track) else 0, frame_spacing(track.time))
    believed = track.frequency[track.voiced]
    low, high = (believed.min() / 1.5, believed.max() * 3.3) if len(believed) else (50, 2000)
    edges = np.geomspace(low, max(min(high, _RATE / 2), believed.max(initial=0) * 1.1), _ROWS + 1)
    background = None if audio is None else _spectrogram(audio, sample_rate, channel, end, edges)
    octaves = np.log2(edges[[0, -1]])  # the pitch axis is linear in these, so the spectrogram is a plain image
    with _MATPLOTLIB, matplotlib.rc_context({"svg.hashsalt": "edgepitch"}):
        figure = Figure(figsize=(11, 5), dpi=120, constrained_layout=True)
        pitch, confidence = figure.subplots(2, sharex=True, gridspec_kw={"height_ratios": (5, 1)})
        if background is not None:
            span, decibels = background
            pitch.imshow(decibels, extent=(*span, *octaves), **_IMAGE)
        _plot_contour(track, pitch, confidence)
        pitch.set_yticks(np.log2(_TICKS), labels=[*map(str, _TICKS)])
        pitch.set(xlim=(0, end), ylim=octaves, ylabel="Frequency (Hz)")
        confidence.set(ylim=(0, 1.05), yticks=(0, 1), xlabel="Time (s)", ylabel="Confidence")
        figure.align_ylabels()
        figure.savefig(file, format=kind, metadata={"Date": None} if kind == "svg" else None)


def _plot_contour(track: PitchTrack, pitch: Any, confidence: Any) -> None:
    shown = slice(None, None, 1 + len(track) // _MOST_POINTS)
    time, octaves = track.time[shown], np.where(track.voiced[shown], np.log2(track.frequency[shown]), np.nan)
    confidence.fill_between(time, track.confidence[shown], color=_COLOUR, alpha=0.35, linewidth=0, rasterized=True)
    if len(track) > _MOST_POINTS:
        pitch.plot(time, octaves, ".", color=_COLOUR, markersize=1, rasterized=True)
        return
    jumps = 1 + np.flatnonzero(np.abs(np.diff(octaves)) > _JUMP_OCTAVES)
    time, octaves = np.insert(time, jumps, np.nan), np.insert(octaves, jumps, np.nan)
    pitch.plot(time, octaves, color=_COLOUR, linewidth=1.8, solid_capstyle="round")
    missing = np.pad(np.isnan(octaves), 1, constant_values=True)
    alone = missing[:-2] & missing[2:]  # a line needs two points
    pitch.plot(time[alone], octaves[alone], ".", color=_COLOUR, markersize=3)


def _spectrogram(
    audio: Audio, sample_rate: int | None, channel: int | None, seconds: float, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """When the image starts and ends, and its decibels below the peak in the rows between ``edges``."""
    hop = max(_FINEST_HOP, int(seconds * _RATE / _COLUMNS))
    # A frame is at least a hop long, so that the framer passes over what lies between two windows.
    framer = Framer(Framing(_RATE, hop, max(hop, _WINDOW), _WINDOW // 2))
    bins = np.sqrt(edges[:-1] * edges[1:]) * _FFT / _RATE
    taper = np.hanning(_WINDOW)
    columns: list[np.ndarray] = []

    def add(frames: np.ndarray) -> None:
        for frame in frames:
            spectrum = np.abs(np.fft.rfft(frame[:_WINDOW] * taper, _FFT))
            columns.append(np.interp(bins, np.arange(len(spectrum)), spectrum))

    with open_audio(audio, sample_rate, channel=channel) as recording:
        conditioner = Conditioner(recording.sample_rate, _RATE, _WINDOW / _RATE)
        for block in map(conditioner.push, recording.blocks):
            if block is not None:
                add(framer.push(block))
        add(framer.push(conditioner.finish(conditioner.length * _RATE // recording.sample_rate)))
        add(framer.finish(framer.estimates_due))
    if not columns:
        return None
    magnitudes = np.array(columns, np.float32)
    decibels = 20 * np.log10(magnitudes / max(float(magnitudes.max()), 1e-12) + 1e-6)
    return np.array([-0.5, len(columns) - 0.5]) * hop / _RATE, decibels.T
