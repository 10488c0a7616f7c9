"""The standalone file's contract, with ONNX Runtime alone."""

import dataclasses

import numpy as np
import onnxruntime
import pytest
from torch import nn

import edgepitch
from edgepitch import EdgepitchError
from edgepitch.description import Decoding
from edgepitch.networks.registry import create_network
from edgepitch.synthesis import varied_audio
from edgepitch.units import cents_between
from tests.exporting import toys
from tests.exporting.custom import user_models as users

OUTPUTS = ["frequency", "confidence", "next_state"]
pytestmark = pytest.mark.filterwarnings("ignore::edgepitch.EdgepitchWarning")


class File:
    def __init__(self, path):
        self.session = onnxruntime.InferenceSession(path)
        keys = self.session.get_modelmeta().custom_metadata_map
        for key in ("sample_rate", "block", "hop", "lag", "flush", "state_size"):
            setattr(self, key, int(keys[key]))

    def run(self, audio, cuts=()):
        """Frequency and confidence from each row's first sample on."""
        audio = np.pad(audio, ((0, 0), (0, -audio.shape[1] % self.block + self.flush)))
        state, results = np.zeros((len(audio), self.state_size), np.float32), []
        for call in np.split(audio, self.block * np.array(cuts, int), axis=1):
            *result, state = self.session.run(
                ["frequency", "confidence", "next_state"], {"audio": call, "state": state}
            )
            assert result[0].shape == (len(audio), call.shape[1] // self.hop)
            results.append(result)
        return [np.hstack(parts)[:, self.lag // self.hop :] for parts in zip(*results)]


def assert_agrees_with_track(report, skipped=0):
    file = File(report.paths["standalone.fp32"])
    # These start in the middle of a sound, where the frames before a stream's first would show if they counted.
    audio = np.stack([varied_audio(1.5, file.sample_rate, seed).samples[file.sample_rate // 4 :] for seed in range(3)])
    with edgepitch.Tracker(report.paths["fp32"]) as tracker:
        tracks = [tracker.track(row, file.sample_rate, hop_samples=file.hop) for row in audio]
    for cuts in ((), (1, 2, 5, 6)):
        for track, frequency, confidence in zip(tracks, *file.run(audio, cuts)):
            assert len(frequency) >= len(track)
            kept = slice(skipped, len(track) - skipped)
            np.testing.assert_allclose(confidence[kept], track.confidence[kept], atol=1e-3)
            assert np.percentile(np.abs(cents_between(frequency[kept], track.frequency[kept])), 98) < 0.1


def combnet(hearing):
    network = create_network("combnet", {"hearing": hearing, "channels": 8, "memory": 8, "late": [[3, 2]]}).eval()
    for layer in (network.memory.gain, network.memory.scale):
        nn.init.normal_(layer.weight)
    return network


@pytest.mark.parametrize("hearing", ["wide", "narrow", "full"])
def test_a_causal_network_agrees_with_track_whatever_its_calls(export_network, hearing):
    assert_agrees_with_track(export_network(combnet(hearing), precision="fp32", standalone=True))


@pytest.mark.parametrize("decoding", [("sigmoid", 2, "peak"), ("softmax", 9, "entropy"), ("sigmoid", 0, "peak")])
def test_a_frame_wise_network_agrees_with_track_under_each_decoder(export_network, decoding):
    network = toys.filter_bank()
    network.description = dataclasses.replace(network.description, decoding=Decoding(*decoding, 0.5))
    assert_agrees_with_track(export_network(network, precision="fp32", standalone=True))


@pytest.mark.parametrize(
    ("module", "spec"),
    [
        (users.OnFrames, users.FRAMES),
        (users.OnWaveform, users.WAVEFORM),
        (lambda: users.OnWaveform(after=users.as_hertz), users.HERTZ),
        (
            lambda: users.Around(users.along_time(nn.Conv1d(32, 32, 4, 2, 1), nn.ConvTranspose1d(32, 32, 4, 2, 1))),
            users.WAVEFORM,
        ),
    ],
    ids=["frames", "waveform", "hertz", "strided"],
)
def test_a_users_network_agrees_with_track_beyond_its_context(brief, tmp_path, module, spec):
    report = edgepitch.export(module(), tmp_path, spec=spec, precision="fp32", standalone=True)
    assert_agrees_with_track(report, skipped=10)


@pytest.mark.parametrize("network", [lambda: combnet("full"), toys.crepe_like])
def test_each_precision_has_one(export_network, network):
    report = export_network(network(), standalone=True)
    for precision in ("fp32", "fp16", "int8"):
        path = report.paths[f"standalone.{precision}"]
        assert path.name == f"toy.standalone.{precision}.onnx"
        assert edgepitch.Tracker(path).description.precision == precision


def test_a_network_whose_streams_would_hear_each_other_is_refused(brief, tmp_path):
    module = users.OnWaveform(before=lambda audio: audio + 3 * audio.square().mean().sqrt() * audio.abs())
    with pytest.raises(EdgepitchError, match="streams would affect each other"):
        edgepitch.export(module, tmp_path, spec={**users.WAVEFORM, "context": 0.2}, precision="fp32", standalone=True)
    assert not list(tmp_path.glob("*standalone*"))


@pytest.mark.parametrize(("name", "reason"), [("mf-pam-s", "lengths of the calls"), ("harmof0", "one floor")])
def test_a_front_end_that_has_no_graph_is_refused_with_the_reason(brief, tmp_path, name, reason):
    with pytest.raises(EdgepitchError, match=f"{reason}.*without --standalone"):
        edgepitch.export(name, tmp_path, standalone=True)
