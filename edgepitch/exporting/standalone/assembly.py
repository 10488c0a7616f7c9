"""The standalone graph: framing, a front end, the network at its own precision, and a decoder in FP32."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import onnx

from edgepitch.description import FEATURES, SCORES, ModelDescription
from edgepitch.errors import EdgepitchError
from edgepitch.exporting.core.ir import Graph, integers
from edgepitch.exporting.standalone.builder import Builder
from edgepitch.exporting.standalone.causal import add_causal_network
from edgepitch.exporting.standalone.decoding import add_decoder
from edgepitch.exporting.standalone.hum import without_hum
from edgepitch.exporting.standalone.spectra import add_spectra
from edgepitch.frontends.waveform import SMALLEST_DEVIATION
from edgepitch.model_files.signatures import (
    AUDIO,
    CONFIDENCE,
    FREQUENCY,
    NEXT_STATE,
    SAMPLES,
    STATE,
    STREAMS,
    Standalone,
    Timing,
    why_no_standalone,
)


def check_possible(description: ModelDescription) -> None:
    """Refuse a network that cannot have a standalone file, with the reason."""
    if reason := why_no_standalone(description):
        raise EdgepitchError(
            f"{description.network} cannot have a standalone file: {reason}. Export it without --standalone."
        )


def standalone_model(network: Graph) -> onnx.ModelProto:
    """The standalone file of a graph that all its passes have run on."""
    description = network.description
    is_ours = bool(description.state) and not description.spec
    annotations = {name: (STREAMS, *shape[1:]) for name, shape in network.annotations.items() if is_ours}
    build = Builder(dataclasses.replace(network.blank(), annotations=annotations))
    scores = (_causal_scores if is_ours else _step_scores if description.state else _stateless_scores)(build, network)
    scores = build.by_stream(scores, description.estimate_width)
    frequency, confidence = add_decoder(build, scores)
    if description.decoding.drops_hum:
        confidence = without_hum(build, frequency, confidence)
    next_state, state_size = build.finish_state()
    build.graph.outputs = [frequency, confidence, next_state, scores]
    model = build.graph.tidy().declared_as(
        inputs={AUDIO: (STREAMS, SAMPLES), STATE: (STREAMS, state_size)},
        outputs={
            FREQUENCY: (STREAMS, "frames"),
            CONFIDENCE: (STREAMS, "frames"),
            NEXT_STATE: (STREAMS, state_size),
            SCORES: (STREAMS, "frames", description.estimate_width),
        },
    )
    for key, value in Standalone(description, state_size).metadata().items():
        model.metadata_props.add(key=key, value=value)
    return model


def _causal_scores(build: Builder, network: Graph) -> str:
    description = network.description
    lag, framing = Timing.of(description).lag, description.framing
    started = build.emit("Expand", 1.0, build.streams_by_frames)
    if early := lag // framing.stride:
        started = build.slice(build.with_history(started, early), 1, 0, -early)
    started = build.reshape(started, 0, -1, 1)
    features = add_spectra(build, lag + framing.centre, started, description.front_end.options)
    return add_causal_network(build, network, features, started)


def _step_scores(build: Builder, network: Graph) -> str:
    """A step that ``streaming`` made takes its streams' frames end to end, and a row of each state for each stream."""
    description = network.description
    blocks = build.reshape(AUDIO, 0, -1, Timing.of(description).block)  # a call that is not whole blocks fails here
    build.graph.add("Identity", build.reshape(blocks, -1, description.framing.hop), output=FEATURES)
    parts = [build.state(math.prod(shape)) for shape in description.state]
    for part, name, shape in zip(parts, description.input_names[1:], description.state):
        build.graph.add("Identity", build.reshape(part, -1, *shape[1:]), output=name)
    build.graph.nodes += network.nodes
    for part, next_state in zip(parts, network.outputs[1:]):
        build.update(part, build.reshape(next_state, 0, -1))
    return network.outputs[0]


def _stateless_scores(build: Builder, network: Graph) -> str:
    """The streams' frames go through the network end to end, each with its own context on both sides."""
    description = network.description
    framing, context, lag = description.framing, description.context, Timing.of(description).lag
    future = _rounded_up(context.future, context.multiple)
    past = _rounded_up(max(context.past, context.minimum - context.multiple - future), context.multiple)
    history = lag + past * framing.stride + framing.centre
    size = max(history, 1)
    audio = build.with_history(AUDIO, size)
    if unheard := (future - context.future) * framing.stride:  # frames that only bring the call to a legal length
        audio = build.emit("Pad", audio, integers(0, 0, 0, unheard))
    frames = build.windows(audio, size, [size - history], framing.window, framing.stride, past + future)
    features = _waveform(build, build.reshape(frames, -1, framing.window), **description.front_end.options)
    build.graph.add("Identity", features, output=FEATURES)
    build.graph.nodes += network.nodes
    if not past + future:
        return network.outputs[0]
    scores = build.by_stream(network.outputs[0], description.score_width)
    return build.slice(scores, 1, past, -future) if future else build.slice(scores, 1, past)


def _waveform(build: Builder, frames: str, standardise: bool = False) -> str:
    """The graph's twin of ``frontends/waveform.py``."""
    if not standardise:
        return frames
    emit, window = build.emit, build.graph.description.framing.window
    centred = emit("Sub", frames, emit("ReduceMean", frames, axes=[1]))
    variance = emit("Div", emit("ReduceSum", emit("Mul", centred, centred), integers(1)), float(window - 1))
    return emit("Div", centred, emit("Max", emit("Sqrt", variance), SMALLEST_DEVIATION))


def _rounded_up(count: int, multiple: int) -> int:
    return int(np.ceil(count / multiple)) * multiple
