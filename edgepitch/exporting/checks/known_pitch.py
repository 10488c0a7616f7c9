"""Playing tones and glides of known pitch through a graph, since a wrong spec gives plausible numbers.

Comparing a file with its network cannot show that both are read wrongly. The pattern of the errors tells why they are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from edgepitch.description import ModelDescription
from edgepitch.exporting.core.execution import batch_for, onnx_step, scores_of
from edgepitch.exporting.core.ir import Graph
from edgepitch.exporting.core.sample_audio import voice_like_tone
from edgepitch.inference.decoding import Decoder, Estimates
from edgepitch.inference.plain import calls_for
from edgepitch.inference.profiles import DEFAULT_BATCH
from edgepitch.units import cents_between, hz_to_midi

_LOWEST_HZ, _HIGHEST_HZ = 110.0, 660.0
_TONES, _TONE_SECONDS = 9, 0.3
_GLIDE_SECONDS, _GLIDE_CENTS = 0.5, 700
_USUAL_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
#: Sound networks stay within these of the truth.
_OFFSET_CENTS, _SLOPE, _DELAY_SECONDS = 12, 0.01, 0.007
#: How near a tone must be to a line through all of them, or an offset to a ratio of sample rates.
_ON_THE_LINE_CENTS, _MATCH_CENTS = 60, 25


class KnownPitch(NamedTuple):
    """A line for the report, and a warning for each probable mistake."""

    summary: str
    warnings: list[str]


class _Readings(NamedTuple):
    true_hz: np.ndarray
    found_hz: np.ndarray
    voiced_share: float
    #: How much too high a rising glide reads and too low a falling one, as they do if a frame tells of later audio.
    lead_cents: float


def check_known_pitch(graph: Graph) -> KnownPitch:
    """Track steady tones, then glides up and down, and compare with their true pitch."""
    description = graph.description
    true, found, voiced, lead_cents = _measure(graph)
    x, y = (1200 * np.log2(hz) for hz in (true, found))
    first, second = np.triu_indices(len(x), 1)
    slope = float(np.median((y[second] - y[first]) / (x[second] - x[first])))  # unmoved by a few octave errors
    intercept = float(np.median(y - slope * x))
    offset = float(np.median(y - x))
    if np.median(np.abs(found - hz_to_midi(true))) < 1:
        return _wrong("The pitch looks like MIDI note numbers. Return hertz: 440 * 2 ** ((midi - 69) / 12).")
    if abs(slope) < 0.1 or np.mean(np.abs(y - slope * x - intercept) < _ON_THE_LINE_CENTS) < 0.6:
        return _wrong(
            f"The pitch does not follow plain tones: {true[0]:.0f}, {true[_TONES // 2]:.0f} and {true[-1]:.0f} Hz read "
            f"as {found[0]:.0f}, {found[_TONES // 2]:.0f} and {found[-1]:.0f} Hz. Check that the weights were loaded, "
            "that sample_rate is right, and that the network itself does any scaling that its training data had."
        )
    early = lead_cents / (slope * _GLIDE_CENTS / _GLIDE_SECONDS)
    warnings = []
    if abs(slope - 1) > _SLOPE:
        warnings.append(_wrong_slope(description, slope, intercept))
    elif abs(offset) > _OFFSET_CENTS:
        warnings.append(_wrong_offset(description, offset))
    if abs(early) > _DELAY_SECONDS:
        warnings.append(
            f"Glides read {1000 * abs(early):.0f} ms {'early' if early > 0 else 'late'}, a constant offset in time: "
            "the network's frames are not centred where the spec says. "
            f"Add {round(early * description.framing.sample_rate)} to the spec's offset."
        )
    if voiced < 0.5:
        warnings.append(
            f"Only {voiced:.0%} of the frames of plain tones count as voiced. Lower the spec's threshold from "
            f"{description.decoding.threshold:g}, or set its activation."
        )
    warnings += _voiced_without_a_pitch(graph)
    return KnownPitch(f"known tones: {offset:+.1f} cents, and {-1000 * early:+.1f} ms of delay on glides", warnings)


def _voiced_without_a_pitch(graph: Graph) -> list[str]:
    description, faults = graph.description, []
    noise = np.random.default_rng(0).normal(0, 0.05, description.framing.sample_rate).astype(np.float32)
    for name, samples in (("silence", 0 * noise), ("white noise", noise)):
        if (share := np.mean(_tracked(graph, samples).confidence >= description.decoding.threshold)) > 0.5:
            faults.append(f"{share:.0%} of {name}")
    if not faults:
        return []
    in_hertz = description.spec.get("output") == "hertz"
    a_class = "" if in_hertz else 'If a bin stands for "no pitch", set unvoiced_bin = "first" or "last". '
    return [
        f"{' and '.join(faults)} is voiced. {a_class}If another output is the confidence, name the pitch and the "
        'confidence, as in outputs = ["0", "2"]. Otherwise, raise the threshold.'
    ]


def _tracked(graph: Graph, samples: np.ndarray) -> Estimates:
    calls = calls_for(graph.description, samples, batch_for(graph.description, DEFAULT_BATCH))
    return Decoder(graph.description)(scores_of(onnx_step(graph.to_model()), graph.description, calls))


def _wrong(warning: str) -> KnownPitch:
    return KnownPitch("known tones: not followed", [warning])


def _measure(graph: Graph) -> _Readings:
    description = graph.description
    rate, true = description.framing.sample_rate, _tones_within(description)
    rising = true[_TONES // 2] * np.exp2(np.linspace(-0.5, 0.5, round(_GLIDE_SECONDS * rate)) * _GLIDE_CENTS / 1200)
    steady = np.ones(round(max(_TONE_SECONDS, 4 * description.hop_seconds) * rate))
    parts = [*(hz * steady for hz in true), rising[0] * steady, rising, rising[::-1], rising[0] * steady]
    contour, ends = np.concatenate(parts), np.cumsum([len(part) for part in parts])

    hz, confidence = _tracked(graph, voice_like_tone(contour, rate))
    centres = np.minimum(np.arange(len(hz)) * description.framing.hop, len(contour) - 1)
    *tones, _, up, down, _ = (np.abs(end - len(part) / 2 - centres) <= len(part) / 4 for part, end in zip(parts, ends))
    errors = cents_between(hz, contour[centres])
    return _Readings(
        true,
        np.array([np.median(hz[middle]) for middle in tones]),
        float(np.mean(confidence[np.any(tones, axis=0)] >= description.decoding.threshold)),
        float(np.median(errors[up]) - np.median(errors[down])) / 2,
    )


def _tones_within(description: ModelDescription) -> np.ndarray:
    bins = description.bins
    lowest, highest = max(_LOWEST_HZ, bins.hz(2)), min(_HIGHEST_HZ, bins.hz(bins.count - 3))
    if highest < 1.5 * lowest:  # a network for basses, or for birds
        lowest, highest = bins.hz(0.2 * bins.count), min(bins.hz(0.8 * bins.count), description.framing.sample_rate / 4)
    return np.geomspace(lowest, max(highest, 1.1 * lowest), _TONES)


def _wrong_slope(description: ModelDescription, slope: float, intercept: float) -> str:
    problem, bins = f"An octave between tones reads as {1200 * slope:.0f} cents", description.bins
    if description.decoding.offsets or slope < 0:
        return f"{problem}. The network must give hertz, or bins that rise in equal steps of cents."
    first_hz = 2 ** ((1200 * np.log2(bins.first_hz) - intercept) / slope / 1200)
    return (
        f"{problem}, so the bins' width is wrong. Try cents = {bins.cents / slope:.3g} and first_hz = {first_hz:.4g}."
    )


def _wrong_offset(description: ModelDescription, cents: float) -> str:
    rate, ratio = description.framing.sample_rate, 2 ** (cents / 1200)
    octaves, side = round(abs(cents) / 1200), "high" if cents > 0 else "low"
    # A network that takes the samples for faster ones than they are hears every pitch higher by that ratio.
    other = min(_USUAL_RATES, key=lambda other: abs(cents_between(other / rate, ratio)))
    causes = []
    if other != rate and abs(cents_between(other / rate, ratio)) < _MATCH_CENTS:
        causes.append(f"the network expects a sample rate of {other} Hz (set sample_rate = {other})")
    if not description.decoding.offsets:
        causes.append(f"its lowest bin is elsewhere (set first_hz = {description.bins.first_hz / ratio:.4g})")
    if octaves and abs(abs(cents) - 1200 * octaves) < _MATCH_CENTS:
        problem = f"Tones read {'an octave' if octaves == 1 else f'{octaves} octaves'} too {side}"
    else:
        problem = f"Tones read {abs(cents):.0f} cents too {side}, a constant factor of {ratio:.3f}"
    return f"{problem}. Probably {', or '.join(causes) or 'the network turns its bins into hertz wrongly'}."
