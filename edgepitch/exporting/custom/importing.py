"""The course of importing a user's network: run it to learn its form, describe it, and read its graph."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from pathlib import Path
from typing import Callable, Iterator, Sequence

import numpy as np
from torch import nn

from edgepitch.checkpoints import load_weights
from edgepitch.description import UNBOUNDED, Context, FrontEndSpec, ModelDescription, Weights
from edgepitch.errors import EdgepitchError
from edgepitch.exporting import pass_lists
from edgepitch.exporting.checks.parity import compare_scores
from edgepitch.exporting.checks.tensorrt_rules import node_violations, violations
from edgepitch.exporting.core.execution import onnx_step, scores_of
from edgepitch.exporting.core.imported import ImportedNetwork
from edgepitch.exporting.core.ir import Graph
from edgepitch.exporting.core.pass_runner import refreshed, run_passes
from edgepitch.exporting.core.sample_audio import CALIBRATION_SEED, scale_of_tones, synthetic_audio
from edgepitch.exporting.core.shapes import GraphRunError
from edgepitch.exporting.custom.black_box import BlackBox, OnnxFile, RunError, TorchModule, for_inference
from edgepitch.exporting.custom.context import FoundContext, Score, find_context, with_shortest_call
from edgepitch.exporting.custom.findings import context_findings, form_findings, state_findings
from edgepitch.exporting.custom.head import Head, find_head
from edgepitch.exporting.custom.script import built_network
from edgepitch.exporting.custom.single_step import SingleStep, find_single_step
from edgepitch.exporting.custom.spec import Spec
from edgepitch.exporting.custom.wiring import Wiring, find_wiring
from edgepitch.exporting.streaming.conversion import as_a_step
from edgepitch.exporting.streaming.step import CannotStreamError
from edgepitch.files import PathLike
from edgepitch.inference.decoding import Decoder
from edgepitch.inference.framing import Framer
from edgepitch.inference.plain import Call, calls_for, features_of
from edgepitch.reporting.progress import Stages

_CHECKED_FRAMES, _CHECKED_BATCH = 200, 7
#: Keeps a whole clip's own padding at its end away from the frames that are compared.
_SPARE_FRAMES = 8


@contextlib.contextmanager
def opened(
    model: PathLike | nn.Module | None, network: str | nn.Module | None, key: str | None, spec: Spec
) -> Iterator[BlackBox]:
    """A module; a network, with or without a checkpoint for it; or an ONNX file."""
    if isinstance(model, nn.Module):
        model, network = None, model
    if network is None:
        yield OnnxFile(Path(model or ""), spec)
        return
    if spec.inputs:
        raise EdgepitchError("[inputs] is for an ONNX file. Remove it, and give forward's other arguments defaults.")
    with contextlib.ExitStack() as stack:
        module = network if isinstance(network, nn.Module) else stack.enter_context(built_network(network))
        source = f"the weights that {type(module).__name__} held"
        if model is not None:
            source = load_weights(module, model, key=key).source
        yield TorchModule(stack.enter_context(for_inference(module)), source, spec)


def import_network(
    box: BlackBox, spec: Spec, name: str, recorded: np.ndarray | None, stages: Stages
) -> ImportedNetwork:
    """The network's lean FP32 graph, with the network itself as the reference for it."""
    stages.begin(f"Running {box.name} to learn its form")
    if not spec.state:
        return _import(find_wiring(box, spec), spec, name, recorded, stages)
    single_step = find_single_step(box, spec)
    with contextlib.suppress(EdgepitchError):  # a step of any length is faster, if its state can be found again
        found = _import(find_wiring(box, spec), spec, name, recorded, stages)
        if found.graph.description.state:
            return found
    return _import(single_step, spec, name, recorded, stages)


def scorer(box: BlackBox, spec: Spec) -> tuple[ModelDescription, Callable[[np.ndarray], np.ndarray]]:
    """The network as it came, as a function from a whole recording to its scores."""
    try:
        wiring = find_wiring(box, spec)
    except EdgepitchError:
        if not spec.state:
            raise
        wiring = find_single_step(box, spec)
    description, head = _described(wiring, spec, box.name)
    return description, lambda samples: head.scores(wiring.rows(features_of(description, samples)))


def _import(wiring: Wiring, spec: Spec, name: str, recorded: np.ndarray | None, stages: Stages) -> ImportedNetwork:
    box, (description, head) = wiring.box, _described(wiring, spec, name)

    def score(features: np.ndarray) -> np.ndarray:
        return head.scores(wiring.rows(features))

    with _at_any_length(box):
        _check_soundness(score, wiring)
        stages.begin("Measuring its context")
        found = _context(score, wiring, description, spec, recorded)
        description = _with_context(description, wiring, found)
        stages.begin("Reading its graph")
        graph = _lean_graph(score, wiring, head, description)

    def whole_clip(samples: np.ndarray, lag: int = description.context.lag) -> np.ndarray:
        """With as much silence after it as a stream would have."""
        features = features_of(description, samples)
        frames = -(-(len(features) + lag + _SPARE_FRAMES) // wiring.length) * wiring.length
        padded = features_of(description, np.pad(samples, (0, frames * spec.hop)))[:frames]
        with _at_any_length(box):
            return score(padded)[: len(features)]

    def in_calls(samples: np.ndarray, calls: Sequence[Call]) -> np.ndarray:
        with _at_any_length(box):
            return scores_of(lambda inputs: [score(*inputs)], graph.description, calls)

    obstacle = None
    if spec.streaming and not (description.state or description.is_frame_wise):
        stages.begin("Finding its state")
        graph, obstacle = _streamed(graph, whole_clip, spec)
    if graph.description.state:
        reference = functools.partial(whole_clip, lag=graph.description.context.lag)
        findings = (*form_findings(wiring, head, graph.description, spec), *state_findings(graph.description))
        return ImportedNetwork(graph, lambda samples, _: reference(samples), box.runner, findings, box.advice)
    findings = (
        *form_findings(wiring, head, graph.description, spec),
        *context_findings(graph.description, found, obstacle),
    )
    return ImportedNetwork(graph, in_calls, box.runner, findings, box.advice, found.cost)


def _context(
    score: Score, wiring: Wiring, description: ModelDescription, spec: Spec, recorded: np.ndarray | None
) -> FoundContext:
    if isinstance(wiring, SingleStep):
        return FoundContext(Context(lag=wiring.surplus[0], single=True), True, None)
    return find_context(score, description, spec, wiring.length, recorded)


def _with_context(description: ModelDescription, wiring: Wiring, found: FoundContext) -> ModelDescription:
    kept = {key: it for key, it in description.spec.items() if found.cost or key not in ("context", "look_ahead")}
    settings = {"spec": kept, **({UNBOUNDED: True} if found.is_cut else {})}
    state = tuple(zeros.shape for zeros in wiring.box.first_state.values()) if found.context.single else ()
    description = dataclasses.replace(description, context=found.context, settings=settings, state=state)
    description.check_sizes()
    return description


def _streamed(graph: Graph, whole_clip: Callable[..., np.ndarray], spec: Spec) -> tuple[Graph, str | None]:
    """The graph as a step with state; or as it was, with the reason that it cannot be one."""
    try:
        step = as_a_step(graph)
        description = step.description = dataclasses.replace(
            step.description, settings={"spec": graph.description.spec}
        )
        description.check_sizes()
        if spec.look_ahead is not None and description.context.lag > spec.frames_in(spec.look_ahead):
            raise CannotStreamError("it would look further ahead than the spec's look_ahead allows")
        samples = synthetic_audio(_CHECKED_FRAMES * spec.hop, spec.sample_rate, CALIBRATION_SEED)
        scores = scores_of(onnx_step(step.to_model()), description, calls_for(description, samples, _CHECKED_BATCH))
        expected = whole_clip(samples, description.context.lag)
        if compare_scores(description, "", expected, scores, "fp32").fault:
            raise CannotStreamError("a step made from its graph gives other scores than the whole clip does")
        if faults := violations(run_passes(step, pass_lists.FP32).to_model()):
            raise CannotStreamError(f"its step would break a rule of TensorRT 8.5 ({faults[0]})")
    except CannotStreamError as error:
        return graph, str(error)
    except Exception as error:  # ONNX Runtime's errors share no narrower base
        return graph, f"a step made from its graph does not run ({' '.join(str(error).split())[-200:]})"
    return step, None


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
    rows = wiring.add_to(graph, example)
    graph.outputs = [head.add_to(graph, rows), *graph.outputs]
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

    if not description.state:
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
