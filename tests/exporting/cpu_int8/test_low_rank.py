import dataclasses

import numpy as np
import onnx
import pytest
import torch
from torch import nn

from edgepitch.description import Weights
from edgepitch.exporting.cpu_int8.fourier_conv import plan_blocks, use_fourier_convs
from edgepitch.exporting.cpu_int8.low_rank import apply_factors, plan_factors
from edgepitch.exporting.cpu_int8.pca import Affine, Components, strongest
from edgepitch.exporting.cpu_int8.quantise import quantise_for_cpu
from edgepitch.exporting.pipeline import fp32_graph
from edgepitch.exporting.precision.calibration import calibrate
from edgepitch.exporting.precision.layers import total_macs
from tests.exporting import toys


def trained(network):
    network.description = dataclasses.replace(network.description, weights=Weights(True, "set by formula"))
    return network


def of_rank(rank, layer):
    outputs, inputs = layer.weight.flatten(1).shape
    layer.weight.data = (torch.randn(outputs, rank) @ torch.randn(rank, inputs) / inputs).view_as(layer.weight)
    return layer


def dense(rank):
    return trained(toys.Chain(nn.Flatten(), of_rank(rank, nn.Linear(toys.WINDOW, 256)), nn.ReLU()))


def few_outputs(padding):
    opening = nn.Conv1d(1, 16, 32, stride=16)
    return trained(toys.Chain(opening, nn.ConstantPad1d(padding, 0.0), of_rank(4, nn.Conv1d(16, 64, 14)), nn.ReLU()))


def fourier():
    return trained(toys.Chain(nn.Conv1d(1, 64, 4, stride=4), of_rank(4, nn.Conv1d(64, 64, 32)), nn.ReLU()))


def plan(network, graph=None, float_layers=()):
    return plan_factors(graph or fp32_graph(network), toys.calls(network), float_layers)


@pytest.mark.parametrize("build", [lambda: dense(8), lambda: few_outputs((0, 0)), lambda: few_outputs((2, 0))])
def test_a_layer_of_low_rank_is_factored_without_loss(build):
    network = build()
    graph = fp32_graph(network)
    factored = toys.after(apply_factors, graph, plan(network, graph))
    assert total_macs(factored) < total_macs(graph)
    assert toys.error_of(factored.to_model(), network, toys.audio(seed=1)) < 1e-3


def test_the_mixing_of_fourier_blocks_is_factored_frequency_by_frequency():
    network = fourier()
    graph = fp32_graph(network)
    graph = toys.after(use_fourier_convs, graph, plan_blocks(graph, ()))
    factors = plan(network, graph)
    (groups,) = factors.values()
    assert sum(len(maps) == 2 for maps in groups) > len(groups) / 2 > 1
    assert toys.error_of(toys.after(apply_factors, graph, factors).to_model(), network, toys.audio(seed=1)) < 1e-3


def test_a_frequency_that_was_quiet_in_calibration_does_not_clip():
    network = fourier()
    hum = np.sin(2 * np.pi * 60 * np.arange(2 * toys.RATE) / toys.RATE, dtype=np.float32)
    graph = fp32_graph(network)
    graph = toys.after(use_fourier_convs, graph, plan_blocks(graph, ()))
    graph = toys.after(apply_factors, graph, plan(network, graph))
    model = toys.after(quantise_for_cpu, graph, calibrate(graph, toys.calls(network, hum)), ()).to_model()
    whistle = np.sin(2 * np.pi * 440 * np.arange(toys.RATE) / toys.RATE, dtype=np.float32)
    assert toys.error_of(model, network, whistle) < 0.2


def test_a_layer_of_full_rank_is_left_whole():
    assert not plan(dense(256))


def test_float_layers_and_untrained_weights_are_left_whole():
    network = dense(8)
    assert not plan(network, float_layers=("layers.1",))
    assert not plan(toys.Chain(*network.layers))


def test_factors_are_judged_on_audio_that_they_were_not_fitted_to():
    network = dense(256)
    rng = np.random.default_rng(0)
    few_sounds = rng.standard_normal((4, toys.WINDOW), np.float32)
    narrow = [call._replace(features=few_sounds[np.arange(32) % 4]) for call in toys.calls(network)[:4]]
    assert plan_factors(fp32_graph(network), narrow, ())
    assert not plan_factors(fp32_graph(network), [*narrow[:3], toys.calls(network)[3]], ())


def test_the_strong_group_stays_whole_and_the_weak_one_is_narrowed():
    rng = np.random.default_rng(0)
    wholes = [Affine(gain * rng.standard_normal((128, 128)), np.zeros(128)) for gain in (1, 1e-3)]
    groups = [Components(whole, rng.standard_normal((500, 128)) @ whole.matrix) for whole in wholes]
    strong, weak = strongest(groups, 64)
    assert [matrix.shape for matrix, _ in strong] == [(128, 128)]
    assert [matrix.shape for matrix, _ in weak] == [(128, 16), (16, 128)]


def test_the_report_names_the_layers_and_only_the_cpus_form_has_any(export_network):
    opening = fourier().layers
    network = trained(toys.Chain(*opening, nn.Flatten(), of_rank(8, nn.Linear(64 * 33, 256))))
    report = export_network(network, precision="int8")
    assert report.files["int8"].low_rank_layers == ()
    assert report.files["int8-cpu"].low_rank_layers == ("layers.1", "layers.4")
    assert "Reduced in rank: layers.1, layers.4" in str(report)
    assert toys.error_of(onnx.load(report.paths["int8-cpu"]), network, toys.audio(seed=1)) < 0.1


def test_factors_that_fail_the_check_give_way_to_whole_layers(export_network, monkeypatch):
    monkeypatch.setattr("edgepitch.exporting.cpu_int8.low_rank.SCORE_ERROR_BUDGET", 10)
    convolutions = nn.Conv1d(1, 64, 4, stride=4), nn.ReLU(), nn.Conv1d(64, 64, 32), nn.ReLU()
    network = trained(toys.Chain(*convolutions, nn.Flatten(), nn.LayerNorm(64 * 33), nn.Linear(64 * 33, 128)))
    assert plan(network)
    report = export_network(network, precision="int8")
    assert report.files["int8-cpu"].low_rank_layers == ()
    assert toys.error_of(onnx.load(report.paths["int8-cpu"]), network, toys.audio(seed=1)) < 0.1


def test_the_option_leaves_every_layer_whole(export_network):
    network = trained(toys.Chain(*fourier().layers, nn.Flatten(), of_rank(8, nn.Linear(64 * 33, 256))))
    report = export_network(network, precision="int8", low_rank=False)
    assert report.files["int8-cpu"].low_rank_layers == () and "Reduced in rank" not in str(report)
