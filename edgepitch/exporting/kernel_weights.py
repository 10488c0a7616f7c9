"""A combnet as the matrices that the native kernel loads, and their check against the network."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any, Mapping

import numpy as np
import torch

from edgepitch.backends.native.runner import KernelRunner
from edgepitch.description import METADATA_KEY
from edgepitch.exporting.checks.parity import Reference
from edgepitch.exporting.core.execution import scores_of, torch_step
from edgepitch.exporting.report import Parity
from edgepitch.frontends.narrow_spectra import halving_matrix
from edgepitch.frontends.spectra import FIRST_BIN
from edgepitch.inference.hum import decoded_as_a_graph_does
from edgepitch.inference.plain import calls_for
from edgepitch.model_files.signatures import Timing
from edgepitch.model_files.weights_file import packed
from edgepitch.networks.base import Network
from edgepitch.networks.zoo.comb_layout import stem_of, templates_of
from edgepitch.networks.zoo.combnet import CombNet
from edgepitch.synthesis import harmonic_tone
from edgepitch.units import cents_between

#: One whole pass of the kernel and most of another, so that its tiles of every height are tried.
_CHECKED_BLOCKS = 16
_DECODER_CENTS, _DECODER_CONFIDENCE = 0.1, 1e-3


def kernel_can_run(network: Network | None) -> bool:
    """The kernel has one front end, which needs a delay of whole blocks."""
    return isinstance(network, CombNet) and network.description.front_end.kind == "two_rate_spectra"


@torch.no_grad()
def kernel_weights(network: Any, metadata: Mapping[str, str]) -> bytes:
    """The content of ``<stem>.weights``."""
    texts = {METADATA_KEY: network.description.to_json(), **metadata}
    parts = (_front_end(network), _templates(network), _layers(network), _decoding(network), _answer(network))
    return packed({**texts, **{name: _plain(value) for part in parts for name, value in part.items()}})


def _plain(value: Any) -> Any:
    return value.detach().numpy() if isinstance(value, torch.Tensor) else value


def _front_end(network: CombNet) -> dict[str, Any]:
    framing, options = network.description.framing, network.description.front_end.options
    start, length, bins, first_bin = options["treble"]
    halved = [(1, start, length, FIRST_BIN, bins) for start, length, bins in options["windows"]]
    return {
        "sample_rate": framing.sample_rate,
        "hop": framing.hop,
        "estimates": framing.estimates,
        "window": framing.window,
        "delay": framing.window - framing.centre,
        "halving": halving_matrix(),
        "windows": [*halved, (0, start, length, first_bin, bins)],
        **dict(zip(("recent_release_db", "lasting_release_db"), options["release_db"])),
    }


def _templates(network: CombNet) -> dict[str, Any]:
    templates, runs, values = templates_of(network), [], []
    for column in templates.matrix.T.numpy():
        used = np.flatnonzero(column)
        first, end = (used[0], used[-1] + 1) if len(used) else (0, 0)
        runs.append((first, end - first))
        values.append(column[first:end])
    _, combs, positions, group = templates.combs.shape
    return {
        "positions": positions,
        "group": group,
        "band_kinds": templates.bands.shape[2],
        "band_taps": templates.bands.shape[1] - positions + 1,
        "combs": combs,
        "overview": templates.overview.shape[1],
        "templates.runs": runs,
        "templates.values": np.concatenate(values),
    }


def _layers(network: Any) -> dict[str, Any]:
    memory, (clues, _, voicing) = network.memory, network.voicing
    from_input, recurrent, input_bias, recurrent_bias = memory.lstm.parameters()
    dense = {"read": memory.read, "scale": memory.scale, "shift": memory.shift, "gain": memory.gain}
    dense.update(head=network.head, clues=clues, voicing=voicing)
    layers = {name: (layer.weight.flatten(1).T, layer.bias) for name, layer in dense.items()}
    layers.update({"stem": stem_of(network), "lstm.input": (from_input.T, input_bias + recurrent_bias)})
    for index, block in enumerate(network.blocks):
        layers[f"block{index}"] = block.conv.weight.permute(2, 3, 1, 0).flatten(0, 2), block.conv.bias
    return {
        "channels": network.head.in_channels,
        "memory": memory.lstm.hidden_size,
        "clues": clues.out_features,
        "blocks": [block.conv.dilation for block in network.blocks],
        "early_blocks": network.memory_at,
        "lstm.recurrent.weights": recurrent.T,
        **{f"{name}.{part}": it for name, layer in layers.items() for part, it in zip(("weights", "bias"), layer)},
    }


def _decoding(network: CombNet) -> dict[str, Any]:
    bins, decoding = network.description.bins, network.description.decoding
    real = {"first_hz": bins.first_hz, "cents": bins.cents, "threshold": decoding.threshold}
    whole = {"radius": decoding.radius, "drops_hum": int(decoding.drops_hum)}
    return {**whole, **{name: float(value) for name, value in real.items()}}


def _answer(network: CombNet) -> dict[str, Any]:
    """A glide in noise, which fills every bin, and the network's scores for its last whole frame."""
    description, framing, timing = network.description, network.description.framing, Timing.of(network.description)
    length = _CHECKED_BLOCKS * timing.block
    audio = harmonic_tone(np.geomspace(180, 240, length), framing.sample_rate, 0.2 / np.arange(1, 9))
    audio += np.random.default_rng(0).uniform(-0.03, 0.03, length).astype(np.float32)
    scores = scores_of(torch_step(network), description, calls_for(description, audio, _CHECKED_BLOCKS))
    end = (length - timing.lag) // timing.hop
    return {"check.audio": audio.reshape(-1, timing.block), "check.scores": scores[end - framing.estimates : end]}


def check_weights(path: Path, reference: Reference) -> tuple[Parity, ...]:
    """Play the reference's recordings through the kernel, in calls of each one's batch."""
    kernel, results = KernelRunner(path), []
    timing, description = kernel.signature.timing, kernel.signature.description
    for case in reference.cases:
        audio = np.zeros((1, timing.samples_for(len(case.scores))), np.float32)
        audio[0, : len(case.samples)] = case.samples[: audio.size]
        calls = np.split(audio, range(case.batch * timing.block, audio.size, case.batch * timing.block), axis=1)
        steps = zip(*(outputs.values() for outputs in kernel.session((), scores=True).run_all(calls)))
        first = timing.lag // timing.hop
        frequency, confidence, scores = (np.hstack(parts)[0, first : first + len(case.scores)] for parts in steps)
        parity, decoded = (
            reference.compare_case(case, scores, "fp32"),
            decoded_as_a_graph_does(description, scores, audio[0]),
        )
        if not np.abs(cents_between(frequency, decoded.frequency)).max() < _DECODER_CENTS:
            parity = dataclasses.replace(parity, fault="its decoder gives another pitch")
        if not np.abs(confidence - decoded.confidence).max() < _DECODER_CONFIDENCE:
            parity = dataclasses.replace(parity, fault="its decoder gives another confidence")
        results.append(parity)
    return tuple(results)
