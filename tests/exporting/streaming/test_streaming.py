"""A user's causal network, streamed, against one call of PyTorch on the whole clip."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import edgepitch
from edgepitch.exporting.core.sample_audio import scale_of_tones
from edgepitch.inference.decoding import Decoder
from edgepitch.units import CENTS_ALLOWED, cents_between
from tests.exporting.custom import user_models as models
from tests.exporting.custom.user_models import BINS, HOP, RATE, WAVEFORM, Apply, Around, OnWaveform
from tests.exporting.streaming.causal_networks import LAYERS, Causal
from tests.simulated_gpu import simulated_gpu

SPEC = {**WAVEFORM, "activation": "sigmoid"}
AUDIO = scale_of_tones(3 * RATE, RATE) + np.random.default_rng(0).normal(0, 0.003, 3 * RATE).astype(np.float32)
NAMES = list(LAYERS)
#: Every layer once, then seeded mixtures.
NETWORKS = [*((at // 3, NAMES[at : at + 3]) for at in range(0, len(NAMES), 3)), (4, None), (5, None)]
NETWORKS += [pytest.param(seed, None, marks=pytest.mark.slow) for seed in range(6, 40)]


def joined(parts):
    return edgepitch.PitchTrack(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))


def streamed(tracker, audio, seed=0):
    stream, cuts = tracker.stream(RATE), np.sort(np.random.default_rng(seed).integers(len(audio), size=150))
    return joined([*map(stream.push, np.split(audio, cuts)), stream.flush()])


def grouped(tracker, audio):
    group, rows = tracker.streams(3, RATE), np.stack([audio[::-1], audio, 0.1 * np.roll(audio, 999)])
    return joined([*(group.push(chunk)[1] for chunk in np.array_split(rows, 70, axis=1)), group.flush()[1]])


def assert_is_pytorch(track, scores, description, cents=1.0):
    """But for the last frames, where PyTorch pads in its own way."""
    frequency, confidence = (part[:-12] for part in Decoder(description)(scores.detach().numpy()))
    voiced, count = confidence >= description.decoding.threshold, len(frequency)
    assert voiced.mean() > 0.3
    assert np.abs(cents_between(track.frequency[:count], frequency))[voiced].max() < cents
    np.testing.assert_allclose(track.confidence[:count], confidence, atol=1e-3)


@pytest.mark.parametrize(("seed", "names"), NETWORKS)
def test_a_file_a_stream_and_a_group_all_equal_the_whole_clip(export, seed, names):
    network = Causal(seed, names).eval()
    report = export(network, SPEC, standalone=True)
    assert any(line.startswith("streaming: exact") for line in report.findings), (network.names, report.findings)
    tracker, scores = edgepitch.Tracker(report.paths["fp32"], threads=1), network(torch.from_numpy(AUDIO)[None])[0]
    for track in (tracker.track(AUDIO, RATE), streamed(tracker, AUDIO), grouped(tracker, AUDIO)):
        assert_is_pytorch(track, scores, tracker.description)


def test_lower_precisions_stream_and_do_not_depend_on_their_neighbours(export, tmp_path):
    report = export(Causal(1, ["padded_on_the_left", "GRU", "looking_ahead"]), SPEC, "fp32,fp16,int8", standalone=True)
    exact = edgepitch.track(AUDIO, RATE, model=report.paths["fp32"])
    for precision, cents in (("fp16", 5), ("int8", 20)):
        tracker = edgepitch.Tracker(report.paths[precision], threads=1)
        alone = streamed(tracker, AUDIO)
        assert np.percentile(np.abs(cents_between(alone.frequency, exact.frequency))[exact.voiced], 98) < cents
        assert np.abs(cents_between(grouped(tracker, AUDIO).frequency, alone.frequency))[alone.voiced].max() < 0.5
        clips = [AUDIO[:4000], AUDIO[9000:12000]]
        for row, clip in zip(tracker.batch(clips, RATE).f0, clips):
            np.testing.assert_allclose(row[: 1 + len(clip) // HOP], tracker.track(clip, RATE).f0, rtol=3e-4)


def test_on_a_gpu_a_group_is_one_cuda_graph(export):
    network = Causal(0, ["looking_ahead", "LSTM"]).eval()
    path = export(network, SPEC, standalone=True).paths["fp32"]
    with simulated_gpu("8.5") as gpu, edgepitch.Tracker(path, "tensorrt") as tracker:
        assert_is_pytorch(grouped(tracker, AUDIO), network(torch.from_numpy(AUDIO)[None])[0], tracker.description)
        assert "graph" in {kind for kind, *_ in gpu.trace}


@pytest.mark.slow
def test_it_does_not_drift_in_ten_minutes(export):
    network, audio = Causal(1, ["running_mean", "LSTM", "GRU"]).eval(), np.tile(AUDIO, 200)
    tracker = edgepitch.Tracker(export(network, SPEC, standalone=True).paths["fp32"], threads=1)
    stream = tracker.stream(RATE)
    track = joined([*map(stream.push, audio.reshape(-1, 2 * HOP)), stream.flush()])
    with torch.no_grad():
        assert_is_pytorch(track, network(torch.from_numpy(audio)[None])[0], tracker.description)


class WithItsOwnStep(nn.Module):
    def __init__(self):
        super().__init__()
        self.frames, self.cell, self.head = models.OnFrames(), nn.LSTMCell(BINS, 8), nn.Linear(8, BINS)

    def step(self, frame, state):
        logits = self.frames(frame)
        state = self.cell(logits / 10, state)
        return logits + self.head(state[0]), *state


@pytest.mark.parametrize("as_onnx", [False, True])
def test_a_step_with_its_own_state_is_taken_as_it_is(export, tmp_path, as_onnx):
    torch.manual_seed(0)
    model = network = WithItsOwnStep().eval()
    spec = {**models.FRAMES, "activation": "sigmoid", "step": "step"}
    spec["state"] = [{"input": f"state.{at}", "output": str(1 + at), "shape": [1, 8]} for at in range(2)]
    if as_onnx:
        basis = torch.fft.rfft(torch.diag(torch.hann_window(models.WINDOW)), 512)
        real, imaginary = basis.real.contiguous(), basis.imag.contiguous()
        network.frames = Apply(lambda x, net: net(((x @ real) ** 2 + (x @ imaginary) ** 2).sqrt()), models.Harmonics())
        model, examples = tmp_path / "theirs.onnx", (torch.zeros(1, models.WINDOW), torch.zeros(1, 8), torch.ones(1, 8))
        names = {"input_names": ["frame", "h", "c"], "output_names": ["logits", "hn", "cn"]}
        with pytest.warns(DeprecationWarning):
            torch.onnx.export(
                Apply(lambda x, net: net.step(x[0], x[1:]), network), (examples,), model, dynamo=False, **names
            )
        del spec["step"]
        spec["state"] = [{"input": name, "output": f"{name}n"} for name in "hc"]
    tracker = edgepitch.Tracker(export(model, spec).paths["fp32"], threads=1)
    rows, state = [], [torch.zeros(1, 8)] * 2
    for frame in F.pad(torch.from_numpy(AUDIO), [models.WINDOW // 2] * 2).unfold(0, models.WINDOW, HOP):
        row, *state = network.step(frame[None], state)
        rows.append(row)
    for track in (tracker.track(AUDIO, RATE), streamed(tracker, AUDIO)):
        assert_is_pytorch(track, torch.cat(rows), tracker.description)


@pytest.mark.parametrize(
    ("network", "culprit"),
    [
        (lambda: Around(nn.GRU(32, 16, batch_first=True, bidirectional=True)), "GRU"),
        (lambda: Around(Apply(models.fused_attention, nn.Linear(32, 96))), "user_models.py"),
        (lambda: OnWaveform(before=lambda audio: audio / (audio.abs().max() + 1e-3)), "ReduceMax"),
    ],
    ids=["bidirectional", "attention", "peak"],
)
def test_what_cannot_stream_is_named_with_its_cost(export, network, culprit):
    torch.manual_seed(0)
    findings = "\n".join(export(network(), SPEC).findings)
    assert culprit in findings.partition("cannot carry a state")[2].partition("\n")[0] and "ms late" in findings


def test_a_refusal_leaves_nothing_behind(export, tmp_path, monkeypatch):
    monkeypatch.setitem(CENTS_ALLOWED, "int8", 1e-9)
    with pytest.raises(edgepitch.EdgepitchError, match="Use --precision fp32,fp16"):
        export(Causal(1, ["GRU"]), SPEC, "fp32,int8")
    assert not (tmp_path / "out").exists()


@pytest.mark.filterwarnings("ignore:.*its own call")
def test_streams_never_leak_into_each_other_where_the_context_is_cut_to_nothing(export):
    spec = {**SPEC, "streaming": False, "context": 0}
    tracker = edgepitch.Tracker(export(Causal(1, ["GRU"]), spec).paths["fp32"], threads=1)
    group, stream = tracker.streams(2, RATE), tracker.stream(RATE)
    for chunk in np.split(AUDIO[:RATE], 10):
        np.testing.assert_allclose(group.push([chunk[::-1], chunk])[1].frequency, stream.push(chunk).frequency, 1e-5)
