"""Upstream files against the outputs of their authors' own code."""

import json
import zlib

import numpy as np
import pytest
import soundfile
import torch
from torch import nn

from edgepitch import EdgepitchError, EdgepitchWarning
from edgepitch.checkpoints import load_checkpoint
from edgepitch.frontends import create_front_end
from edgepitch.inference.decoding import Decoder
from edgepitch.inference.framing import frames_of
from edgepitch.units import cents_between
from tests.backends.running import estimate, scores_in_torch, torch_backend
from tests.checkpoints.habits import HABITS


@pytest.fixture(scope="module")
def folder(shared):
    return shared / "checkpoints"


@pytest.fixture(scope="module")
def singing(folder):
    return soundfile.read(folder / "singing_16k.wav", dtype="float32")[0]


def logits_of(network, frames):
    return scores_in_torch(network, create_front_end(network.description)(frames))


def sigmoid(logits):
    return torch.from_numpy(logits).sigmoid().numpy()


def formula_filled(folder, layout):
    """The made-up weights that the parity data came from."""
    shapes = json.loads((folder / "state_dict_keys.json").read_text())[layout]
    tensors = {}
    for key, shape in shapes.items():
        draw = np.random.RandomState(zlib.crc32(key.encode())).uniform(-1, 1, shape)
        if key.endswith("num_batches_tracked"):
            value = np.zeros(shape)
        elif "bias" in key or key.endswith("running_mean"):
            value = 0.1 * draw
        elif len(shape) == 1 or key.endswith("weight_g") or shapes.get(key.replace("weight", "bias")) == shape:
            value = 1 + 0.5 * draw
        else:
            value = draw * np.sqrt(3 / np.prod(shape[1:]))
        tensors[key] = torch.tensor(value, dtype=torch.float32)
    return tensors


def load_saved(contents, path):
    torch.save(contents, path)
    network = load_checkpoint(path)
    path.unlink()
    return network


def test_torchcrepe_tiny_reproduces_its_golden_outputs(folder, singing):
    golden = np.load(folder / "torchcrepe_tiny.golden.npz")
    network = load_checkpoint(folder / "torchcrepe_tiny.pth")
    assert network.description.network == "crepe-tiny"
    assert network.description.weights.trained
    assert "d4993eea36ed1a0a" in network.description.weights.source

    logits = logits_of(network, frames_of(np.pad(singing, 512), network.description.framing))
    np.testing.assert_allclose(sigmoid(logits), golden["activation"], atol=1e-3)
    tracked = estimate(torch_backend(network), singing)
    np.testing.assert_allclose(tracked.confidence, golden["confidence"], atol=1e-3)
    assert np.abs(cents_between(tracked.frequency, golden["f0"])[golden["confidence"] > 0.5]).max() < 0.01


@pytest.mark.parametrize("stem", ["mdb-stem-synth", "mir-1k", "1x3_mdb-stem-synth", "1x3_mir-1k"])
def test_harmof0_reproduces_its_golden_outputs(folder, singing, stem):
    golden = np.load(folder / f"harmof0_{stem}.golden.npz")
    network = load_checkpoint(folder / f"harmof0_{stem}.pth")
    # Upstream does not pad, so its first window starts at the first sample.
    features = create_front_end(network.description)(frames_of(singing, network.description.framing))
    if "logspec" in golden:
        np.testing.assert_allclose(features, golden["logspec"], atol=0.05)

    logits = scores_in_torch(network, features[:104])[:100]
    np.testing.assert_allclose(sigmoid(logits), golden["activation"][:100], atol=1e-3)
    confident = golden["confidence"][:100] > 0.5
    assert confident.any()
    frequency = Decoder(network.description)(logits).frequency
    np.testing.assert_allclose(frequency[confident], golden["f0"][:100][confident], rtol=1e-5)


@pytest.mark.parametrize("name", ["crepe", "crepe++", "deepf0", "deepf0++", "fcnf0", "fcnf0++"])
def test_penn_formats_match_the_parity_data(folder, tmp_path, name):
    parity = np.load(folder / "synthetic" / f"penn_{name.replace('++', 'pp')}.npz")
    contents = {"model": formula_filled(folder, f"penn_{name}"), "optimizer": {}, "step": 1, "epoch": 0}
    network = load_saved(contents, tmp_path / "00000001.pt")
    assert network.description.network == name

    framing = network.description.framing
    logits = logits_of(network, parity["frames"][:, 512 - framing.centre :][:, : framing.window])
    np.testing.assert_allclose(logits, parity["logits"], atol=1e-4)
    if name.endswith("++"):
        decoded = Decoder(network.description)(logits)
        np.testing.assert_allclose(decoded.frequency, parity["f0_local"], rtol=1e-4)
        np.testing.assert_allclose(decoded.confidence, parity["periodicity"], atol=1e-4)


def test_mf_pam_matches_the_parity_data(folder, tmp_path):
    parity = np.load(folder / "synthetic" / "mfpam.npz")
    network = load_saved({"estimator": formula_filled(folder, "mfpam"), "steps": 1}, tmp_path / "g_00000001")
    assert network.description.network == "mf-pam"

    features = create_front_end(network.description)(parity["audio"].reshape(-1, 128))
    logits = scores_in_torch(network, np.pad(features, ((0, 1), (0, 0))))
    np.testing.assert_allclose(sigmoid(logits), parity["activation"], atol=1e-5)
    tracked = estimate(torch_backend(network), parity["audio"])
    np.testing.assert_allclose(tracked.confidence, parity["activation"].max(axis=1), atol=1e-5)


def test_mf_pam_that_regresses_hertz_is_refused(folder, tmp_path):
    tensors = {**formula_filled(folder, "mfpam"), "ln.weight": torch.zeros(1, 40), "ln.bias": torch.zeros(1)}
    with pytest.raises(EdgepitchError, match="regresses hertz"):
        load_saved({"estimator": tensors}, tmp_path / "g_00000001")


def test_torchcrepe_full_is_recognised(folder, tmp_path):
    shapes = json.loads((folder / "state_dict_keys.json").read_text())["torchcrepe_full"]
    tensors = {key: torch.zeros(()).expand(shape) for key, shape in shapes.items()}
    description = load_saved(tensors, tmp_path / "full.pth").description
    assert (description.network, description.settings) == ("crepe", {"variant": "original", "width": 1})


@pytest.mark.parametrize("file", ["torchcrepe_tiny.pth", "harmof0_mdb-stem-synth.pth"])
def test_upstream_weights_load_from_inside_wrappers(folder, tmp_path, file):
    tensors = torch.load(folder / file, map_location="cpu", weights_only=True)
    wrapped = {"state_dict": {f"model.module.{key}": value for key, value in tensors.items()}, "epoch": 3}
    loaded, plain = load_saved(wrapped, tmp_path / "last.ckpt"), load_checkpoint(folder / file)
    torch.testing.assert_close(dict(loaded.named_parameters()), dict(plain.named_parameters()))


@pytest.fixture(scope="module")
def torchcrepe(folder):
    """A module with the real tiny weights under their authors' names."""
    module = nn.Module()
    for key, value in torch.load(folder / "torchcrepe_tiny.pth", map_location="cpu", weights_only=True).items():
        layer, name = key.split(".")
        if not hasattr(module, layer):
            module.add_module(layer, nn.Module())
        if name in ("weight", "bias"):
            getattr(module, layer).register_parameter(name, nn.Parameter(value))
        else:
            getattr(module, layer).register_buffer(name, value)
    return module


@pytest.mark.filterwarnings("error::edgepitch.EdgepitchWarning")
@pytest.mark.parametrize("habit", HABITS)
def test_torchcrepe_loads_however_it_was_saved(folder, torchcrepe, path, habit):
    HABITS[habit](torchcrepe, path)
    loaded, plain = load_checkpoint(path), load_checkpoint(folder / "torchcrepe_tiny.pth")
    assert loaded.description.weights.source.startswith("torchcrepe checkpoint model.pt")
    loaded.description = plain.description
    torch.testing.assert_close(loaded.state_dict(), plain.state_dict(), rtol=0, atol=0)


def test_a_key_chooses_torchcrepes_average(torchcrepe, path):
    tensors = torchcrepe.state_dict()
    torch.save({"ema": {**tensors, "classifier.bias": torch.zeros(360)}, "model": tensors}, path)
    with pytest.warns(EdgepitchWarning, match="under 'model'.*'ema'"):
        assert torch.equal(load_checkpoint(path).head.bias, tensors["classifier.bias"])
    average = load_checkpoint(path, key="ema")
    assert not average.head.bias.any()
    assert average.description.weights.source.endswith("key ema")


@pytest.mark.parametrize(("lost", "named"), [("classifier.weight",) * 2, ("conv3.bias", "blocks.2.conv.bias")])
def test_torchcrepe_without_one_tensor_is_refused(torchcrepe, path, lost, named):
    with pytest.raises(EdgepitchError, match=f"torchcrepe format.*missing: {named}"):
        load_saved({key: value for key, value in torchcrepe.state_dict().items() if key != lost}, path)
