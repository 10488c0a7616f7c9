"""Comparing a standalone graph with the graph that it wraps, behind the host's front end and decoder."""

from __future__ import annotations

import dataclasses

import numpy as np
import onnx

from edgepitch.description import ModelDescription
from edgepitch.exporting.checks.parity import compare_scores
from edgepitch.exporting.core.execution import Step, batch_for, onnx_step, scores_of
from edgepitch.exporting.core.sample_audio import CHECK_SEED, full_scale_glide, synthetic_audio
from edgepitch.exporting.report import Parity
from edgepitch.inference.hum import decoded_as_a_graph_does
from edgepitch.inference.plain import calls_for
from edgepitch.inference.profiles import DEFAULT_BATCH
from edgepitch.model_files.signatures import Timing
from edgepitch.units import cents_between

_MOST_FRAMES = 400
#: The first calls' lengths in blocks. One more takes the rest.
_CALLS = (1, 3, 1)
#: How far the graph's decoder may be from the host's, on the same scores.
_DECODER_CENTS, _DECODER_CONFIDENCE = 0.1, 1e-3
#: How far a stream's scores may move with its neighbours, as a share of their spread. Only the order of sums changes.
_NEIGHBOURS = {"fp32": 1e-3, "fp16": 0.02, "int8": 0.05}


def check_standalone(
    model: onnx.ModelProto, wrapped: onnx.ModelProto, description: ModelDescription, frames: int
) -> Parity:
    """Run about ``frames`` frames of one stream between two others, in calls of uneven length."""
    timing, framing = Timing.of(description), description.framing
    # Until its context is full, a stream has silence behind it where a file has the network's own padding.
    unlike = description.context.past * framing.estimates
    count = unlike + min(frames // 3, _MOST_FRAMES) * framing.estimates
    length = timing.samples_for(count) + sum(_CALLS) * timing.block
    audio = np.resize(synthetic_audio(length, framing.sample_rate, CHECK_SEED), length)
    glide = full_scale_glide(length, framing.sample_rate, 200, 300)

    step, state_size = onnx_step(model), model.graph.input[1].type.tensor_type.shape.dim[1].dim_value
    judged = slice(timing.lag // timing.hop + unlike, timing.lag // timing.hop + count)
    alone = _run(step, audio[None], state_size, timing.block)[2][0, judged]
    together = _run(step, np.stack((glide, audio, np.zeros_like(audio))), state_size, timing.block)
    frequency, confidence, scores = (output[1, judged] for output in together)
    calls = calls_for(description, audio, batch_for(description, DEFAULT_BATCH))
    expected = scores_of(onnx_step(wrapped), description, calls)[unlike:count]

    parity = compare_scores(description, "3 streams", expected, scores, description.precision)
    decoded = decoded_as_a_graph_does(description, scores, audio)
    if not all(np.isfinite(output).all() for output in together):
        fault = "it gives infinity or NaN"
    elif np.sqrt(np.mean((scores - alone) ** 2)) > _NEIGHBOURS[description.precision] * alone.std():
        fault = "its network hears beyond its stated context, so streams would affect each other"
    elif np.abs(cents_between(frequency, decoded.frequency)).max() > _DECODER_CENTS:
        fault = "its decoder gives another pitch"
    elif np.abs(confidence - decoded.confidence).max() > _DECODER_CONFIDENCE:
        fault = "its decoder gives another confidence"
    else:
        return parity
    return dataclasses.replace(parity, fault=fault)


def _run(step: Step, audio: np.ndarray, state_size: int, block: int) -> list[np.ndarray]:
    """Frequency, confidence and scores."""
    state, results = np.zeros((len(audio), state_size), np.float32), []
    for call in np.split(audio.astype(np.float32), block * np.cumsum(_CALLS), axis=1):
        frequency, confidence, state, scores = step([np.ascontiguousarray(call), state])
        results.append((frequency, confidence, scores))
    return [np.concatenate(parts, axis=1) for parts in zip(*results)]
