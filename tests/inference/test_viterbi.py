import numpy as np
import pytest

from edgepitch.description import Bins, Decoding, Framing, FrontEndSpec, ModelDescription
from edgepitch.inference import viterbi
from edgepitch.inference.decoding import Decoder
from edgepitch.inference.viterbi import ViterbiDecoder

BINS = Bins(60, 100.0, 25.0)


def describe(activation="softmax", **decoding):
    decoding = Decoding(activation, **{"radius": 0, "confidence": "peak", "threshold": 0.5, **decoding})
    return ModelDescription("any", {}, Framing(16000, 160, 160, 80), FrontEndSpec("waveform", (160,)), BINS, decoding)


def random_scores(frames, width=BINS.count, spread=2.0):
    return np.random.default_rng(frames).normal(0, spread, (frames, width)).astype(np.float32)


def decode(decoder, scores, block):
    parts = [decoder(scores[start : start + block]) for start in range(0, len(scores), block)] + decoder.finish()
    return [np.concatenate(column) for column in zip(*parts)]


def brute_force(log_likelihood):
    """Viterbi with the whole transition matrix. A move of 25 cents in 10 ms costs a quarter."""
    bins = np.arange(log_likelihood.shape[1])
    totals, sources = log_likelihood[0].astype(float), []
    for row in log_likelihood[1:]:
        moves = totals - 0.25 * np.abs(bins[:, None] - bins)
        sources.append(moves.argmax(axis=1))
        totals = moves.max(axis=1) + row
    path = [totals.argmax()]
    for source in reversed(sources):
        path.append(source[path[-1]])
    return np.array(path[::-1])


@pytest.mark.parametrize("activation", ["softmax", "sigmoid"])
@pytest.mark.parametrize("spread", [0.1, 3.0])
@pytest.mark.parametrize(("frames", "block"), [(1, 1), (200, 1), (201, 7), (202, 1000)])
def test_the_path_is_the_best_one_however_the_frames_arrive(activation, spread, frames, block):
    scores = random_scores(frames, spread=spread)
    odds = np.exp(scores.astype(float))
    likelihood = odds / (odds.sum(axis=1, keepdims=True) if activation == "softmax" else 1 + odds)
    frequency, _ = decode(ViterbiDecoder(describe(activation)), scores, block)
    np.testing.assert_allclose(frequency, BINS.hz(brute_force(np.log(likelihood))))


def test_the_path_keeps_to_the_range_and_is_refined_like_any_other():
    description = describe(radius=1, confidence="head", offsets=True)
    scores, limits = random_scores(50, description.estimate_width), (BINS.hz(10), BINS.hz(39))
    expected = Decoder(description, *limits).around(scores, 10 + brute_force(scores[:, 10:40]))
    np.testing.assert_allclose(decode(ViterbiDecoder(description, *limits), scores, 8), expected, rtol=1e-6)


def test_an_octave_slip_is_mended_and_a_real_leap_is_followed():
    truth = np.repeat([5, 53], 20)
    scores = np.zeros((40, BINS.count), np.float32)
    scores[np.arange(40), truth] = 8
    scores[10, 53] = 12
    assert Decoder(describe())(scores).frequency[10] == BINS.hz(53)
    np.testing.assert_allclose(decode(ViterbiDecoder(describe()), scores, 16)[0], BINS.hz(truth))


def test_frames_are_released_long_before_the_end():
    decoder = ViterbiDecoder(describe())
    assert len(decoder(random_scores(300)).frequency) > 280


def test_the_wait_is_bounded_where_paths_never_meet(monkeypatch):
    monkeypatch.setattr(viterbi, "LONGEST_WAIT", 50)
    decoder, released = ViterbiDecoder(describe()), 0
    for given in range(10, 500, 10):
        released += len(decoder(np.zeros((10, BINS.count), np.float32)).frequency)
        assert given - released <= 50
    assert released + len(decoder.finish()[0].frequency) == 490


def test_no_frames_give_no_estimates():
    decoder = ViterbiDecoder(describe(confidence="entropy"))
    assert len(decoder(random_scores(0)).frequency) == 0
    assert decoder.finish() == []
