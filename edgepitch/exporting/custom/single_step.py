"""A user's own step, where it takes one frame and its state. Its graph is used as it is, one frame in each call."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from edgepitch.description import FEATURES, Framing
from edgepitch.errors import EdgepitchError, unknown
from edgepitch.exporting.core.ir import Graph
from edgepitch.exporting.custom.black_box import BlackBox, RunError
from edgepitch.exporting.custom.spec import Spec
from edgepitch.exporting.custom.wiring import Wiring

_LENGTH = 64


@dataclass(frozen=True)
class SingleStep(Wiring):
    """``surplus[0]`` is the number of frames by which its results lag."""

    #: The outputs that hold the next state.
    next_state: tuple[str, ...] = ()

    def rows(self, features: np.ndarray) -> dict[str, np.ndarray]:
        state, steps = list(self.box.first_state.values()), []
        for frame in np.pad(features, ((0, self.surplus[0]), (0, 0))):
            steps.append(self.box(frame.reshape(self.shape), state))
            state = [steps[-1][name] for name in self.next_state]
        return {name: np.stack([step[name].ravel() for step in steps[self.surplus[0] :]]) for name in self.axes}

    def audio(self, features: np.ndarray) -> np.ndarray:
        return features[0].reshape(self.shape)

    def add_to(self, graph: Graph, features: np.ndarray) -> dict[str, str]:
        """The graph's outputs become the next state."""
        state = graph.description.input_names[1:]
        tensors = self.box.add_to(graph, graph.reshape(FEATURES, self.shape), self.audio(features), None, state)
        graph.outputs = [tensors[name] for name in self.next_state]
        return {name: graph.reshape(tensors[name], (1, None)) for name in self.axes}


def find_single_step(box: BlackBox, spec: Spec) -> SingleStep:
    """Run the step on one frame, to see what shape it takes."""
    width, offset = spec.window or spec.hop, spec.offset or 0
    lag = 0 if spec.window else max(0, -(offset // spec.hop))
    centre = offset + (width // 2 if spec.window else lag * spec.hop)
    wiring, failures = SingleStep(box, Framing(spec.sample_rate, spec.hop, width, centre), (), _LENGTH), []
    for shape in ((1, width), (width,), (1, 1, width), (1, width, 1)):
        try:
            outputs = box(np.zeros(shape, np.float32))
        except RunError as error:
            failures.append(error)
            continue
        check_state(box, spec, outputs)
        names = tuple(state.output for state in spec.state)
        axes = {name: 0 for name in outputs if name not in names}
        return dataclasses.replace(wiring, shape=shape, axes=axes, surplus=(lag, 0), offset=offset, next_state=names)
    raise EdgepitchError(
        f"{box.name} does not run on {width} samples and its state: {failures[0]}. Check the spec's step, and the "
        "input and shape of each [[state]]."
    )


def check_state(box: BlackBox, spec: Spec, outputs: dict[str, np.ndarray]) -> None:
    """Each state must come back in the shape that it went in."""
    for state in spec.state:
        if state.output not in outputs:
            raise unknown(f"output of {box.name}", state.output, outputs)
        shapes = [list(each.shape) for each in (box.first_state[state.input], outputs[state.output])]
        if shapes[0] != shapes[1]:
            raise EdgepitchError(
                f"The state {state.input} has the shape {shapes[0]}, and its output {state.output} has {shapes[1]}. "
                "Correct its shape or its output in the spec."
            )
