"""Each check must be able to fail."""

import numpy as np
import pytest

from edgepitch import EdgepitchError
from edgepitch.exporting.checks.parity import Reference, cents_allowed
from edgepitch.exporting.core.execution import torch_scorer, torch_step
from tests.exporting import toys


def faults(network, damage, precision="int8"):
    exact = torch_step(network)
    results = Reference(network.description, torch_scorer(network), 400).compare(
        lambda inputs: [damage(exact(inputs)[0], inputs[0])], precision
    )
    return {result.audio: result.fault for result in results if result.fault}


@pytest.fixture(autouse=True)
def little_audio(brief):
    pass


def test_an_exact_copy_passes_on_many_confident_frames():
    network = toys.filter_bank()
    results = Reference(network.description, torch_scorer(network), 400).compare(torch_step(network), "fp32")
    assert [result.audio for result in results] == ["batch 128", "batch 7", "silence", "full scale"]
    assert not any(result.fault for result in results)
    assert results[0].confident_frames > 100 and results[0].within == 1


def test_a_wrong_pitch_fails():
    found = faults(toys.filter_bank(), lambda scores, _: np.roll(scores, 1, axis=1))
    assert "within 20 cents" in found["batch 128"]


def test_a_bare_argmax_may_move_one_bin_but_not_two_and_not_in_fp32():
    network = toys.filter_bank(radius=0)
    assert [cents_allowed(network.description, precision) for precision in ("fp32", "fp16", "int8")] == [1, 50, 50]
    assert "full scale" not in faults(network, lambda scores, _: np.roll(scores, 1, axis=1))
    assert "full scale" in faults(network, lambda scores, _: np.roll(scores, 2, axis=1))


def test_flipped_voicing_fails():
    assert "voicing flips" in faults(toys.filter_bank(), lambda scores, _: scores + 5)["silence"]


def test_a_fault_at_another_batch_size_alone_fails():
    found = faults(toys.filter_bank(), lambda scores, _: scores[:, ::-1] if len(scores) == 7 else scores)
    assert list(found) == ["batch 7"]


def test_nan_on_silence_alone_fails():
    found = faults(toys.filter_bank(), lambda scores, features: scores if features.any() else scores * np.nan)
    assert "not finite" in found["silence"] and "batch 128" not in found


def test_missing_frames_fail():
    assert "missing" in faults(toys.filter_bank(), lambda scores, _: scores[:5])["batch 128"]


def test_untrained_weights_are_judged_by_raw_scores():
    network = toys.crepe_like()
    assert not faults(network, lambda scores, _: scores * 1.01)
    assert "scores are off" in faults(network, lambda scores, _: scores * 1.01, "fp32")["batch 128"]
    assert "scores are off" in faults(network, lambda scores, _: scores * 0.5)["batch 128"]


def test_a_network_with_constant_scores_cannot_pass():
    network = toys.filter_bank()
    network.head.weight.data.zero_()
    with pytest.raises(EdgepitchError, match="constant or not finite"):
        Reference(network.description, torch_scorer(network), 200)
