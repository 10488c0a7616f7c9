"""Running a graph or a network over recordings the way tracking does, with real context and carried state."""

from __future__ import annotations

from typing import Callable, Iterator, List, Sequence

import numpy as np
import onnx
import torch

from edgepitch.backends.ort.library import onnxruntime
from edgepitch.description import ModelDescription
from edgepitch.inference.plain import Call
from edgepitch.networks.base import Network

#: From features and state to scores, next state and any probes.
Step = Callable[[List[np.ndarray]], List[np.ndarray]]
#: From a recording, and the calls that tracking would make of it, to a row of scores for each estimate.
Scorer = Callable[[np.ndarray, Sequence[Call]], np.ndarray]

_LONG_CONTEXT = 64


def batch_for(description: ModelDescription, batch: int) -> int:
    """``batch``, or more where nearly all of each call would go on its context."""
    return batch * max(1, (description.context.past + description.context.future) // _LONG_CONTEXT)


def zero_state(description: ModelDescription) -> list[np.ndarray]:
    """The state at the start of a recording."""
    return [np.zeros(shape, np.float32) for shape in description.state]


def outputs_of(step: Step, description: ModelDescription, calls: Sequence[Call]) -> Iterator[list[np.ndarray]]:
    """All the outputs of each call in turn, with the state carried from one to the next."""
    state = zero_state(description)
    for call in calls:
        outputs = step([call.features, *state])
        state = outputs[1 : 1 + len(state)]
        yield outputs


def scores_of(step: Step, description: ModelDescription, calls: Sequence[Call]) -> np.ndarray:
    """A row for each estimate."""
    outputs = outputs_of(step, description, calls)
    rows = [scores[call.new_rows] for call, (scores, *_) in zip(calls, outputs)]
    return np.concatenate(rows).reshape(-1, description.estimate_width)


def probes_of(
    step: Step, description: ModelDescription, calls: Sequence[Call], count: int
) -> list[tuple[np.ndarray, ...]]:
    """For each of the step's ``count`` probes, its value in every call. The junk that a lag begins with is left out."""
    junk: list[Call] = []
    if lag := description.context.lag:
        first, rest = np.split(np.concatenate([call.features for call in calls]), [description.context.padded(lag)])
        size = len(calls[0].features)
        junk, calls = (
            [Call(part[at : at + size], slice(None)) for at in range(0, len(part), size)] for part in (first, rest)
        )
    probes = [outputs[-count:] for outputs in outputs_of(step, description, [*junk, *calls])]
    return list(zip(*probes[len(junk) :]))


def onnx_step(model: onnx.ModelProto, *, optimise: bool = True) -> Step:
    """The model in ONNX Runtime on the CPU. Without ``optimise``, every node runs as it is written."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.log_severity_level = 4  # failures arrive as exceptions
    if not optimise:
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
    names = [value.name for value in model.graph.input]
    return lambda inputs: session.run(None, dict(zip(names, inputs)))


def torch_scorer(network: Network) -> Scorer:
    """The network in eager PyTorch, call by call."""
    return lambda _, calls: scores_of(torch_step(network), network.description, calls)


def torch_step(network: Network) -> Step:
    """The network in eager PyTorch, on arrays."""

    def step(inputs: list[np.ndarray]) -> list[np.ndarray]:
        with torch.no_grad():
            return [output.numpy() for output in network.step(*map(torch.tensor, inputs))]

    return step
