"""Small networks with one trait each, and short cuts through the stages of an export."""

import dataclasses

import numpy as np
import onnx
import onnxruntime
import torch
from torch import nn

from edgepitch.description import Bins, Decoding, Framing, FrontEndSpec, ModelDescription, Weights
from edgepitch.exporting.core.execution import onnx_step, scores_of, torch_step
from edgepitch.exporting.core.pass_runner import run_passes
from edgepitch.exporting.cpu_int8.quantise import quantise_for_cpu
from edgepitch.exporting.pass_lists import PORTABLE
from edgepitch.exporting.passes.simplify import cancel_transposes
from edgepitch.exporting.precision.calibration import BATCH
from edgepitch.inference.plain import calls_for
from edgepitch.networks.base import Network
from edgepitch.synthesis import varied_audio

RATE, WINDOW = 8000, 256
BINS = Bins(64, 100.0, 50.0)


class Chain(Network):
    """Layers over ``[frames, 1, samples]``, then a dense head."""

    paper = "none"

    def __init__(self, *layers, standardise=True):
        nn.Module.__init__(self)
        self.layers = nn.Sequential(*layers).eval()
        self.head = nn.Linear(self.layers(torch.zeros(1, 1, WINDOW)).numel(), BINS.count)
        self.description = ModelDescription(
            "chain",
            {},
            Framing(RATE, 80, WINDOW, WINDOW // 2),
            FrontEndSpec("waveform", (WINDOW,), {"standardise": standardise}),
            BINS,
            Decoding("sigmoid", 2, "peak", 0.5),
        )
        self.eval()

    def step(self, features):
        return (self.head(self.layers(features.unsqueeze(1)).flatten(1)),)

    def forward(self, features):
        raise NotImplementedError

    def loss(self, scores, hz):
        raise NotImplementedError


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class Magnitudes(nn.Module):
    def forward(self, x):
        return (x[:, 0::2] ** 2 + x[:, 1::2] ** 2 + 1e-6).sqrt()


def filter_bank(radius=2):
    """A tracker that needs no training: each bin's logit is the strength of a sinusoid at its pitch."""
    network = Chain(nn.Conv1d(1, 2 * BINS.count, WINDOW, bias=False), Magnitudes())
    angles = 2 * np.pi * np.outer(BINS.hz(np.arange(BINS.count)), np.arange(WINDOW)) / RATE
    filters = np.stack((np.cos(angles), np.sin(angles)), axis=1) * np.hanning(WINDOW) / 8
    network.layers[0].weight.data = torch.tensor(filters, dtype=torch.float32).reshape(-1, 1, WINDOW)
    network.head.weight.data = torch.eye(BINS.count)
    network.head.bias.data.fill_(-4)
    network.description = dataclasses.replace(
        network.description, weights=Weights(True, "set by formula"), decoding=Decoding("sigmoid", radius, "peak", 0.5)
    )
    return network


def crepe_like():
    norm = nn.BatchNorm1d(16)
    norm.running_mean.uniform_(0, 0.5)
    norm.weight.data.uniform_(-2, 2)
    return Chain(
        *(nn.Conv1d(1, 16, 16, stride=2), nn.ReLU(), norm, nn.MaxPool1d(2)),
        *(nn.ConstantPad1d((3, 4), 0.0), nn.Conv1d(16, 16, 8), nn.ReLU(), nn.MaxPool1d(4)),
    )


def after(rewrite, graph, *arguments, **options):
    """The graph after one pass, as the next would get it."""
    tidying = [cancel_transposes] if rewrite is quantise_for_cpu else []
    return run_passes(graph, [lambda graph: rewrite(graph, *arguments, **options), *tidying])


def portable_model(graph):
    return run_passes(graph, PORTABLE).to_model()


def audio(seconds=2, seed=0):
    return varied_audio(seconds, RATE, seed).samples


def calls(network, samples=None):
    return calls_for(network.description, audio() if samples is None else samples, BATCH)


def error_of(model, network, samples=None):
    """A model's RMS distance from PyTorch, over the spread of the scores."""
    given = calls(network, samples)
    expected = scores_of(torch_step(network), network.description, given)
    found = scores_of(onnx_step(model), network.description, given)
    return np.sqrt(np.mean((found - expected) ** 2)) / expected.std()


def operators(model):
    return [node.op_type for node in model.graph.node]


def optimised_operators(model, folder):
    """What ONNX Runtime really runs."""
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath = str(folder / "optimised.onnx")
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
    return operators(onnx.load(options.optimized_model_filepath))
