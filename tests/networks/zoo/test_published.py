import numpy as np
import pytest
import torch

from edgepitch import EdgepitchError
from edgepitch.checkpoints import load_checkpoint, save_checkpoint
from edgepitch.networks.blocks.layers import SlowBatchNorm
from edgepitch.networks.cost import count_parameters, macs_per_frame
from edgepitch.networks.registry import create_network
from tests.backends.running import estimate, torch_backend
from tests.networks.small import SMALL, VARIANTS, small_network


def random_features(network, clips, frames):
    description = network.description
    return torch.randn(clips, description.context.padded(frames), *description.front_end.shape)


@pytest.mark.parametrize(
    ("name", "settings", "parameters"),
    [
        ("etri", {"widths": "B"}, 5_596_869),
        ("etri", {"widths": [16, 32, 64, 96, 256, 320]}, 5_607_701),
        ("etri", {"attention": "none"}, 5_602_288),
        ("etri", {"attention": "se"}, 5_620_720),
        ("etri", {"attention": "cbam"}, 5_620_734),
        ("etri", {"attention": "ese"}, 5_750_128),
        ("harmof0", {"first_block": "frdc"}, 363_297),
        ("harmof0", {"first_block": "sd"}, 363_297),
        ("harmof0", {"first_block": "plain"}, 363_297),
        ("harmof0", {"later_blocks": "plain"}, 372_865),
        ("harmof0", {"kernel": "1x3"}, 213_121),
        ("cnn-lstm", {"input": "spectrum", "activation": "snake"}, 1_793_772),
        ("da-net", {"attention": "ea"}, 43_737_960),
        ("da-net", {"attention": "ca"}, 22_418_152),
        ("da-net", {"attention": "serial"}, 43_916_136),
        ("da-net", {"attention": "parallel"}, 65_414_120),
    ],
)
def test_variants_have_their_known_size(name, settings, parameters):
    with torch.device("meta"):
        assert count_parameters(create_network(name, settings)) == parameters


def test_mf_pam_without_non_periodic_units_keeps_its_size():
    assert count_parameters(create_network("mf-pam", {"ablation": "no-pnp"})) == pytest.approx(362_479, rel=0.01)


def test_etri_b_has_its_known_cost():
    assert macs_per_frame(create_network("etri", {"widths": "B"})) == pytest.approx(162.5e6, rel=1e-3)


@pytest.mark.parametrize(("name", "settings"), VARIANTS)
def test_the_loss_reaches_every_parameter(name, settings):
    network = small_network(name, settings)
    scores = network(random_features(network, 2, 3))
    hz = torch.tensor([220.0, 0.0, torch.nan]).repeat(2, 3)[:, : scores.shape[1]]
    assert scores.shape == (*hz.shape, network.description.score_width)
    network.loss(scores, hz).backward()
    for key, parameter in network.named_parameters():
        assert parameter.grad is not None and parameter.grad.isfinite().all(), key


@pytest.mark.parametrize(("name", "settings"), VARIANTS)
def test_a_saved_network_exports_what_was_trained(name, settings, tmp_path):
    network = small_network(name, settings).eval()
    save_checkpoint(network, tmp_path / "model.pt")
    loaded = load_checkpoint(tmp_path / "model.pt")
    assert loaded.description == network.description
    features = random_features(network, 2, 3)
    with torch.no_grad():
        torch.testing.assert_close(loaded.step(features[1])[0], network(features)[1])


@pytest.mark.parametrize(
    ("name", "settings"),
    [("harmof0", {}), ("harmof0", {"kernel": "1x3"}), ("cnn-lstm", {}), ("mf-pam", {}), ("mf-pam-s", {})],
)
def test_the_declared_context_is_what_a_frame_depends_on(name, settings):
    network = small_network(name, settings).double().eval()
    context = network.description.context
    features = random_features(network, 1, 64).double().requires_grad_()
    scores = network(features)
    reached = []
    for frame in (30, 31):
        (gradient,) = torch.autograd.grad(scores[0, frame].sum(), features, retain_graph=True)
        reached += (gradient[0].abs().sum(1).nonzero().ravel() - frame).tolist()
    assert max(reached) == context.future
    assert min(reached) >= -context.past


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("samples", [np.zeros(500), np.ones(1), np.sign(np.sin(np.arange(500) / 5))])
def test_silent_brief_and_full_scale_audio_gives_finite_estimates(name, samples):
    network = small_network(name)
    estimates = estimate(torch_backend(network), samples.astype(np.float32))
    assert len(estimates.frequency) == 1 + len(samples) // network.description.framing.hop
    assert np.isfinite(estimates).all()


def test_frdc_reads_a_bin_and_the_two_octaves_above():
    layer = small_network("harmof0", {"first_block": "frdc"}).blocks[0].harmonic
    x = torch.randn(1, 4, 1, 352, requires_grad=True)
    layer(x)[..., 100].sum().backward()
    assert x.grad[0, 0, 0].nonzero().ravel().tolist() == [100, 148, 196]


def test_cnn_lstm_scores_and_loss_are_those_of_a_300_way_softmax():
    network = small_network("cnn-lstm")
    classes = 50 * torch.randn(1, 3, 300)
    scores = network.voicing(classes)
    torch.testing.assert_close(scores[..., -1].sigmoid(), 1 - classes.softmax(-1)[..., 0])
    hz = torch.tensor([[0, 10 * 2 ** ((2007.37 + 20 * 1) / 1200), 10 * 2 ** ((2007.37 + 20 * 299) / 1200)]])
    expected = torch.nn.functional.cross_entropy(classes[0], torch.tensor([0, 1, 299]))
    torch.testing.assert_close(network.loss(scores, hz), expected)


def test_batch_norm_is_usable_early_and_settles_at_the_papers_momentum():
    norm = SlowBatchNorm(1)
    norm(torch.full((2, 1, 1), 7.0))
    assert norm.running_mean == 7
    norm.num_batches_tracked += 1000
    norm(torch.full((2, 1, 1), 107.0))
    assert norm.running_mean.item() == pytest.approx(8)


@pytest.mark.parametrize(
    ("name", "settings", "remedy"),
    [
        ("etri", {"attention": "ecca"}, "Did you mean 'eca'"),
        ("etri", {"attention": ["eca"]}, "Choose from"),
        ("etri", {"widths": "C"}, "six whole numbers"),
        ("etri", {"widths": [8, 8]}, "six whole numbers"),
        ("etri", {"widths": [10**6] * 6}, "six whole numbers"),
        ("crepe", {"width": 0}, "above 0"),
        ("crepe", {"width": "half"}, "above 0"),
        ("crepe", {"width": float("nan")}, "above 0"),
        ("harmof0", {"hop": 100}, "160, 320"),
        ("mf-pam", {"width": 1}, "ablation"),
    ],
)
def test_a_bad_setting_names_the_remedy(name, settings, remedy):
    with pytest.raises(EdgepitchError, match=remedy):
        create_network(name, settings)


@pytest.mark.parametrize(("labelled", "scored"), [([2, 7], 2), ([0, 9], 2), (list(range(10)), 10), ([], 10)])
def test_the_cnn_lstm_skips_unlabelled_frames_and_has_the_same_loss(labelled, scored):
    network = small_network("cnn-lstm", {}).eval()
    features, hz = random_features(network, 3, 10), torch.full((3, 10), torch.nan)
    hz[:, labelled] = torch.tensor([[220.0], [0.0], [torch.nan]])
    kept, kept_hz = network.worth_learning(features, hz)
    scores = network(kept)
    assert scores.shape[:2] == (3, scored)
    torch.testing.assert_close(network.loss(scores, kept_hz), network.loss(network(features), hz))
