"""The course of importing a user's network: run it to learn its form, describe it, and read its graph."""

from __future__ import annotations

import contextlib
import dataclasses
from pathlib import Path
from typing import Iterator

import numpy as np
from torch import nn

from edgepitch.checkpoints import load_weights
from edgepitch.description import FrontEndSpec, ModelDescription, Weights
from edgepitch.errors import EdgepitchError
from edgepitch.exporting import pass_lists
from edgepitch.exporting.checks.tensorrt_rules import node_violations
from edgepitch.exporting.core.execution import onnx_step
from edgepitch.exporting.core.imported import ImportedNetwork
from edgepitch.exporting.core.ir import Graph
from edgepitch.exporting.core.pass_runner import refreshed, run_passes
from edgepitch.exporting.core.sample_audio import scale_of_tones
from edgepitch.exporting.core.shapes import GraphRunError
from edgepitch.exporting.custom.black_box import BlackBox, OnnxFile, RunError, TorchModule, for_inference
from edgepitch.exporting.custom.context import FoundContext, Score, find_context, with_shortest_call
from edgepitch.exporting.custom.head import Head, find_head
from edgepitch.exporting.custom.script import built_network
from edgepitch.exporting.custom.spec import Spec
from edgepitch.exporting.custom.wiring import Wiring, find_wiring
from edgepitch.files import PathLike
from edgepitch.inference.decoding import Decoder
from edgepitch.inference.framing import Framer
from edgepitch.inference.plain import features_of
from edgepitch.reporting.progress import Stages


@contextlib.contextmanager
def opened(
    model: PathLike | nn.Module | None, network: str | nn.Module | None, key: str | None, spec: Spec
) -> Iterator[BlackBox]:
    """A module; a network, with or without a checkpoint for it; or an ONNX file."""
    if isinstance(model, nn.Module):
        model, network = None, model
    if network is None:
        yield OnnxFile(Path(model or ""), spec.inputs)
        return
    if spec.inputs:
        raise EdgepitchError("[inputs] is for an ONNX file. Remove it, and give forward's other arguments defaults.")
    with contextlib.ExitStack() as stack:
        module = network if isinstance(network, nn.Module) else stack.enter_context(built_network(network))
        source = f"the weights that {type(module).__name__} held"
        if model is not None:
            source = load_weights(module, model, key=key).source
        yield TorchModule(stack.enter_context(for_inference(module)), source)


def import_network(box: BlackBox, spec: Spec, name: str, stages: Stages) -> ImportedNetwork:
    """The network's lean FP32 graph, with the network itself as the reference for it."""
    stages.begin(f"Running {box.name} to learn its form")
    wiring = find_wiring(box, spec)
    description, head = _described(wiring, spec, name)

    def score(features: np.ndarray) -> np.ndarray:
        return head.scores(wiring.rows(features))

    with _at_any_length(box):
        _check_soundness(score, wiring)
        stages.begin("Measuring its context")
        found = find_context(score, description, spec, wiring.length)
        description = dataclasses.replace(description, context=found.context)
        description.check_sizes()
        stages.begin("Reading its graph")
        graph = _lean_graph(score, wiring, head, description)

    def step(inputs: list[np.ndarray]) -> list[np.ndarray]:
        with _at_any_length(box):
            return [score(*inputs)]

    findings = tuple(_findings(wiring, head, graph.description, found, spec))
    return ImportedNetwork(graph, step, box.runner, findings, box.advice, found.cost)


@contextlib.contextmanager
def _at_any_length(box: BlackBox) -> Iterator[None]:
    try:
        yield
    except RunError as error:
        raise EdgepitchError(
            f"{box.name} runs on some lengths and not on others: {error}. Make it take any."
        ) from error


def _described(wiring: Wiring, spec: Spec, name: str) -> tuple[ModelDescription, Head]:
    """All but the context."""
    framing, frames = wiring.framing, wiring.length
    tones = scale_of_tones(frames * spec.hop, spec.sample_rate)
    noise = np.random.default_rng(0).normal(0, 0.05, len(tones)).astype(np.float32)
    on_tones, on_noise = (wiring.rows(_frames(wiring, audio)) for audio in (tones, noise))
    if not any(np.isfinite(values).any() for values in on_tones.values()):
        raise _not_finite(wiring, "plain tones", _frames(wiring, tones))
    head = find_head(wiring.box.name, spec, on_tones, on_noise)
    settings = {"spec": {key: value for key, value in dataclasses.asdict(spec).items() if value not in (None, [], {})}}
    front_end, weights = FrontEndSpec("waveform", (framing.window,)), Weights(True, wiring.box.source)
    description = ModelDescription(name, settings, framing, front_end, head.bins, head.decoding, weights=weights)
    description = ModelDescription.from_json(description.to_json())  # within the limits of whatever will read it
    threshold = spec.threshold
    if threshold is None and head.decoding.confidence == "entropy":  # an entropy has no natural middle
        high, low = (np.median(Decoder(description)(head.scores(rows)).confidence) for rows in (on_tones, on_noise))
        threshold = float(f"{np.nan_to_num((high + low) / 2 if high > low else high / 2):.3g}")
    decoding = head.decoding if threshold is None else dataclasses.replace(head.decoding, threshold=threshold)
    return dataclasses.replace(description, decoding=decoding), head


def _frames(wiring: Wiring, audio: np.ndarray) -> np.ndarray:
    return Framer(wiring.framing).push(np.pad(audio, (0, wiring.framing.window)))[: len(audio) // wiring.framing.hop]


def _check_soundness(score: Score, wiring: Wiring) -> None:
    box, tones = wiring.box, scale_of_tones(wiring.length * wiring.framing.hop, wiring.framing.sample_rate)
    for audio, features in (("plain tones", _frames(wiring, tones)), ("digital silence", _frames(wiring, 0 * tones))):
        scores = score(features)
        if not np.isfinite(scores).all():
            raise _not_finite(wiring, audio, features)
        if not np.allclose(score(features), scores, atol=1e-4):
            raise EdgepitchError(
                f"{box.name} gives other scores when it is run again on the same audio. In evaluation mode, turn off "
                "whatever is random in it, such as dither or F.dropout, and whatever it keeps between calls."
            )


def _not_finite(wiring: Wiring, audio: str, features: np.ndarray) -> EdgepitchError:
    where = f", first at {line}" if (line := wiring.box.non_finite_at(wiring.audio(features))) else ""
    return EdgepitchError(
        f"{wiring.box.name} gives NaN or infinity on {audio}{where}. Put a floor under each divisor and logarithm, "
        "as in x.clamp(min=1e-8), and check that its weights are finite."
    )


def _lean_graph(score: Score, wiring: Wiring, head: Head, description: ModelDescription) -> Graph:
    box, framing = wiring.box, description.framing
    frames = description.context.padded(wiring.length + 3)  # unlike any size of a layer
    example = features_of(description, scale_of_tones(frames * framing.hop, framing.sample_rate))[:frames]
    graph = Graph(description, [])
    graph.outputs = [head.add_to(graph, wiring.add_to(graph, example))]
    graph = graph.tidy()
    try:
        step = onnx_step(graph.to_model(), optimise=False)
    except Exception as error:  # ONNX Runtime's errors share no narrower base
        raise _refusal(box, str(GraphRunError(graph, error)), "Write that another way.") from error

    def works(length: int) -> bool:
        expected = score(example[:length])
        with contextlib.suppress(Exception):
            return np.median(np.abs(step([example[:length]])[0] - expected)) <= 1e-3 * expected.std()
        return False

    graph.description = with_shortest_call(description, works, frames)
    try:
        graph = run_passes(refreshed(graph), (*pass_lists.FOREIGN, *pass_lists.COMMON))
        portable = run_passes(graph, pass_lists.FP32)
    except GraphRunError as error:
        raise _refusal(box, f"its graph does not run at every length: {error}", box.advice) from error
    for node, faults in zip(portable.nodes, node_violations(portable.to_model())):
        if faults:
            raise _refusal(box, f"{node.place} becomes {node.op}, and in TensorRT 8.5 {faults[0]}", "")
    return graph


def _refusal(box: BlackBox, problem: str, remedy: str) -> EdgepitchError:
    return EdgepitchError(f"{box.name} cannot be exported: {problem.rstrip('. ')}. {remedy}".strip())


def _findings(
    wiring: Wiring, head: Head, description: ModelDescription, found: FoundContext, spec: Spec
) -> Iterator[str]:
    bins, decoding, context = description.bins, description.decoding, description.context
    if head.kind == "hertz":
        yield f"pitch: in hertz, from output {head.pitch.output}"
    else:
        span = f"{bins.count} bins from {bins.first_hz:.1f} to {bins.hz(bins.count - 1):.1f} Hz"
        yield f"pitch: {span} in output {head.pitch.output}; {decoding.activation}, radius {decoding.radius}"
    if head.confidence or head.kind != "hertz":
        rule = f"output {head.confidence.output}" if head.confidence else f"the scores' {decoding.confidence}"
        yield f"confidence: {rule}, voiced from {decoding.threshold:g}"
    else:
        yield "confidence: none, so every frame above 0 Hz is voiced"
    if wiring.offset and spec.offset is None:
        yield f"offset: {wiring.offset} samples, half of its unpadded window"
    sides = f"{context.past} frames before and {context.future} after"
    sides += f", in steps of {context.multiple}" * (context.multiple > 1)
    if found.cost is None:
        yield f"context: {sides if context.past or context.future else 'none'}"
    else:
        cents, flips = (
            found.cost.error_cents,
            f"voicing flips in {found.cost.voicing_flips} of {found.cost.frames} frames",
        )
        moved = (
            f"scores move by {found.cost.score_error:.2%}"
            if cents is None
            else f"pitch moves by {cents:.1f} cents (p98)"
        )
        yield f"context: {'as the spec says' if found.bounded else 'unbounded'}, cut to {sides}"
        yield f"cost of that, against the whole clip at once: {moved}, and {flips}"
    yield f"look-ahead: {1000 * description.look_ahead:.0f} ms"
