"""How our ``features [frames, width]`` reach a user's network, and how its outputs come back as a row for each frame.

A network of frames gets them as they are. A network of waveforms gets frames of one hop each, joined end to end. So it
is tracked as any whole-clip network is, and nothing downstream knows the difference.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from dataclasses import dataclass

import numpy as np

from edgepitch.description import FEATURES, Framing
from edgepitch.errors import EdgepitchError
from edgepitch.exporting.core.ir import TO_THE_END, Graph
from edgepitch.exporting.custom.black_box import BlackBox, RunError
from edgepitch.exporting.custom.spec import Spec

#: Pairs of lengths in frames, which a U-Net can halve several times. The longer ones also suit strides of 3 and 5.
_LENGTHS = ((64, 192), (192, 384), (960, 1920))
_USUAL_WINDOWS = (256, 320, 400, 512, 640, 768, 993, 1024, 1280, 1536, 2048, 4096)


@dataclass(frozen=True)
class Wiring:
    """``rows`` and ``add_to`` do the same, to arrays and in a graph. The export's own check holds them equal."""

    box: BlackBox
    framing: Framing
    #: The shape that the network takes, with -1 for the free size.
    shape: tuple[int, ...]
    #: A number of frames that it is known to run on.
    length: int
    #: The outputs that have an axis of frames, and which axis that is.
    axes: dict[str, int] = dataclasses.field(default_factory=dict)
    #: Zeros to put before and after a waveform. A negative number cuts samples off.
    padding: tuple[int, int] = (0, 0)
    #: Rows to drop from the start and from the end of each output.
    surplus: tuple[int, int] = (0, 0)
    #: Samples from ``i * hop`` to the centre of the network's own frame i.
    offset: int = 0

    def audio(self, features: np.ndarray) -> np.ndarray:
        """The network's input."""
        before, after = self.padding
        samples = np.pad(features.ravel(), (before, max(0, after)))
        return samples[: after if after < 0 else None].reshape(self.shape)

    def rows(self, features: np.ndarray) -> dict[str, np.ndarray]:
        """Each output as ``[frames, width]``."""
        outputs, rows = self.box(self.audio(features)), {}
        count = len(features) + sum(self.surplus)
        for name, axis in self.axes.items():
            if outputs[name].shape[axis : axis + 1] != (count,):
                raise RunError(
                    f"output {name} has the shape {list(outputs[name].shape)}, where {count} frames were due"
                )
            rows[name] = np.moveaxis(outputs[name], axis, 0).reshape(count, -1)[self.surplus[0] :][: len(features)]
        return rows

    def add_to(self, graph: Graph, features: np.ndarray) -> dict[str, str]:
        """Append the network, traced on these features, and return the tensor of each output's rows."""
        (before, after), (first, last), samples = self.padding, self.surplus, FEATURES
        if before or after:
            samples = graph.reshape(samples, (None,))
            samples = graph.add("Pad", samples, graph.constant([before, max(0, after)], np.int64))
            samples = graph.slice(samples, 0, 0, after) if after < 0 else samples
        example = self.audio(features)
        tensors = self.box.add_to(graph, graph.reshape(samples, self.shape), example, self.shape.index(-1))
        outputs, rows = self.box(example), {}
        for name, axis in self.axes.items():
            shape = outputs[name].shape
            moved = graph.add(
                "Transpose", tensors[name], perm=[axis, *(each for each in range(len(shape)) if each != axis)]
            )
            rows[name] = graph.reshape(moved, (None, outputs[name].size // shape[axis]))
            rows[name] = graph.slice(rows[name], 0, first, -last or TO_THE_END) if first or last else rows[name]
        return rows


def find_wiring(box: BlackBox, spec: Spec) -> Wiring:
    """Run the network at two lengths, to see what shape it takes and which axis of each output counts frames."""
    if spec.window:
        framing = Framing(spec.sample_rate, spec.hop, spec.window, spec.window // 2 + (spec.offset or 0))
        shapes, cuts = [(-1, spec.window), (-1, 1, spec.window), (1, -1, spec.window)], [0]
    else:
        framing = Framing(spec.sample_rate, spec.hop, spec.hop, 0)
        # A centred STFT gives one frame more than there are hops, unless it is one sample short.
        shapes, cuts = [(1, -1), (-1,), (1, 1, -1), (1, -1, 1)], [0, -1]
    failures: list[RunError] = []
    for lengths, shape, cut in itertools.product(_LENGTHS, shapes, cuts):
        wiring = Wiring(box, framing, shape, lengths[0], padding=(0, cut))
        try:
            short, long = (box(wiring.audio(_noise(length, framing.window))) for length in lengths)
        except RunError as error:
            failures.append(error)
            continue
        growths, added = _growths(short, long), lengths[1] - lengths[0]
        near_miss = any(0 < abs(growth - added) < added / 8 for _, growth in growths.values())
        if near_miss and lengths != _LENGTHS[-1] and added not in (growth for _, growth in growths.values()):
            continue  # it may round its length up to a stride
        wiring = dataclasses.replace(wiring, axes=_axes_of_frames(box, spec, short, growths, added))
        if spec.window and _cuts_its_own_frames(wiring, short):
            raise EdgepitchError(
                f"{box.name} cuts each frame into frames again, so it takes a whole waveform. "
                'Set input = "waveform", and remove window.'
            )
        name, axis = next(iter(wiring.axes.items()))
        return _aligned(wiring, spec, short[name].shape[axis])
    tried = [_LENGTHS[0][0], spec.window] if spec.window else [1, _LENGTHS[0][0] * spec.hop]
    raise EdgepitchError(
        f"{box.name} does not run on {spec.input} of shape {tried}: {failures[0]}. {_remedy(box, spec)}"
    )


def _noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-0.1, 0.1, shape).astype(np.float32)


def _growths(short: dict[str, np.ndarray], long: dict[str, np.ndarray]) -> dict[str, tuple[int, int]]:
    """For each output that grows along one axis alone, that axis and its growth."""
    growths = {}
    for name, output in short.items():
        sizes = enumerate(zip(output.shape, long.get(name, output).shape))
        if len(grown := [(axis, after - before) for axis, (before, after) in sizes if after != before]) == 1:
            growths[name] = grown[0]
    return growths


def _axes_of_frames(
    box: BlackBox, spec: Spec, short: dict[str, np.ndarray], growths: dict[str, tuple[int, int]], added: int
) -> dict[str, int]:
    """Outputs such as a spectrogram at another hop, or a mean over the clip, are left out."""
    states = [state.output for state in spec.state]
    axes = {name: axis for name, (axis, growth) in growths.items() if growth == added and name not in states}
    if axes:
        counts = {name: short[name].shape[axis] for name, axis in axes.items()}
        return {name: axis for name, axis in axes.items() if counts[name] == next(iter(counts.values()))}
    if not (spec.window or growths) and (windows := _windows_taken(box)):
        raise EdgepitchError(f"{box.name} gives one result for a whole waveform. {_frames_remedy(windows)}")
    if growths and not spec.window:
        hop = round(added * spec.hop / next(iter(growths.values()))[1])
        raise EdgepitchError(
            f"{box.name} gives a frame about every {hop} samples, and the spec says hop = {spec.hop}. Correct hop."
        )
    found = ", ".join(str(list(array.shape)) for array in short.values()) or "no float tensor"
    raise EdgepitchError(
        f"{box.name} returns {found}, and nothing with a row for each frame. Return scores "
        "as [frames, bins], or pitch and confidence as two [frames]; and check the spec's input."
    )


def _cuts_its_own_frames(wiring: Wiring, outputs: dict[str, np.ndarray]) -> bool:
    """Whether its output already has several rows for each window, and gains one for each further hop."""
    framing, shape = wiring.framing, list(wiring.shape)
    shape[-1] += 2 * framing.hop
    with contextlib.suppress(RunError):
        growths = _growths(outputs, wiring.box(_noise(wiring.length, shape[-1]).reshape(shape)))
        return any(growth == 2 and outputs[name].shape[axis] > 1 for name, (axis, growth) in growths.items())
    return False


def _aligned(wiring: Wiring, spec: Spec, rows: int) -> Wiring:
    """Pad the waveform and drop rows, until there is a row for each frame and row i is centred on sample i * hop."""
    extra, hop, cut = rows - wiring.length, spec.hop, wiring.padding[1]
    if spec.window:
        if extra:
            raise EdgepitchError(
                f"{wiring.box.name} gives {rows} rows for {wiring.length} frames. Pad it along time, so that it gives "
                "one for each."
            )
        return dataclasses.replace(wiring, offset=spec.offset or 0)
    offset = spec.offset if spec.offset is not None else _own_window(wiring, rows) // 2 if extra < 0 else 0
    early = max(0, -(offset // hop))
    before = offset + early * hop
    spare = max(early, extra + -(-before // hop))  # so that no audio is cut off
    after = (spare - extra) * hop - before + cut
    return dataclasses.replace(wiring, padding=(before, after), surplus=(early, spare - early), offset=offset)


def _own_window(wiring: Wiring, rows: int) -> int:
    """The samples that a network without padding needs for its first frame."""
    (name, axis), hop = next(iter(wiring.axes.items())), wiring.framing.hop
    too_few, enough = (wiring.length - 1) * hop, wiring.length * hop
    with contextlib.suppress(RunError):
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            fewer = wiring.box(_noise(middle).reshape(wiring.shape))[name].shape[axis] < rows
            too_few, enough = (middle, enough) if fewer else (too_few, middle)
    return enough - (rows - 1) * hop


def _windows_taken(box: BlackBox) -> list[int]:
    windows = []
    for window in _USUAL_WINDOWS:
        with contextlib.suppress(RunError):
            if any(len(output) == 3 for output in box(_noise(3, window)).values() if output.ndim):
                windows.append(window)
    return windows


def _frames_remedy(windows: list[int]) -> str:
    if len(windows) == 1:
        return f'It does run on frames of {windows[0]} samples: set input = "frames" and window = {windows[0]}.'
    return 'If it takes frames, set input = "frames", and window to their length.'


def _remedy(box: BlackBox, spec: Spec) -> str:
    if len(windows := _windows_taken(box)) == 1:
        return _frames_remedy(windows)
    for shape in [(1, -1), (-1,)] if spec.window else []:
        with contextlib.suppress(RunError):
            box(_noise(_LENGTHS[0][0] * spec.hop).reshape(shape))
            return 'It does run on a whole waveform: set input = "waveform", and remove window.'
    return "Check the spec's input and window. The network must take the audio alone, and of any length."
