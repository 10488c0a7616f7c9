import numpy as np
import pytest

from edgepitch import EdgepitchWarning
from edgepitch.description import Bins, Decoding, Framing, FrontEndSpec, ModelDescription
from edgepitch.inference.decoding import Decoder
from edgepitch.inference.viterbi import ViterbiDecoder
from edgepitch.units import cents_between

pytestmark = pytest.mark.filterwarnings("error::edgepitch.EdgepitchWarning")

# The ways in which the networks are decoded.
KINDS = {
    "semitones": (Bins(74, 31.0, 100.0), Decoding("softmax", 1, "head", 0.5)),
    "sigmoids": (Bins(360, 31.0, 20.0), Decoding("sigmoid", 4, "peak", 0.5)),
    "best bin": (Bins(288, 31.0, 25.0), Decoding("sigmoid", 0, "peak", 0.5)),
    "entropy": (Bins(1440, 31.0, 5.0), Decoding("softmax", 9, "entropy", 0.1625)),
}


@pytest.fixture(params=KINDS)
def description(request):
    return ModelDescription(
        "any", {}, Framing(16000, 160, 160, 80), FrontEndSpec("waveform", (160,)), *KINDS[request.param]
    )


def decoded(description, peaks, fmin=None, fmax=None, decoder=Decoder):
    """The pitch and voicing of a frame whose probability has a bell at each of ``peaks``, by hertz and height."""
    hz, width = description.bins.hz(np.arange(description.bins.count)), max(40, description.bins.cents / 2)
    chance = 1e-6 + sum(height * np.exp(-0.5 * (cents_between(hz, at) / width) ** 2) for at, height in peaks.items())
    logits = np.log(chance / (1 - chance) if description.decoding.activation == "sigmoid" else chance)
    scores = np.append(logits, 5)[None, : description.estimate_width].astype(np.float32)
    decode = decoder(description, fmin, fmax)
    frame = decode(scores)
    frame = frame if len(frame.frequency) else decode.finish()[0]
    return frame.frequency[0], frame.confidence[0] >= description.decoding.threshold


@pytest.mark.parametrize("decoder", [Decoder, ViterbiDecoder])
@pytest.mark.parametrize("cents", [35, 84, 150, 300, 1200])
def test_a_source_outside_the_bounds_is_unvoiced(description, cents, decoder):
    for hz in (200 * 2 ** (-cents / 1200), 400 * 2 ** (cents / 1200)):
        frequency, voiced = decoded(description, {hz: 0.95}, 200, 400, decoder)
        assert 200 <= frequency <= 400 and not voiced


@pytest.mark.parametrize("hz", [200, 203, 300, 397, 400])
def test_a_source_within_or_on_the_bounds_is_as_it_was(description, hz):
    frequency, voiced = decoded(description, {hz: 0.95}, 200, 400)
    assert voiced and frequency == np.clip(decoded(description, {hz: 0.95})[0], 200, 400)


def test_bounds_settle_a_doubt_between_octaves(description):
    doubt = {300: 0.6 if description.decoding.confidence == "peak" else 0.05, 600: 0.9}
    assert decoded(description, doubt)[0] == pytest.approx(600, rel=0.01)
    assert decoded(description, doubt, fmax=400) == (pytest.approx(300, rel=0.01), True)


def test_only_a_bound_beyond_the_models_range_warns(description):
    for name, hz in (("fmin", 20), ("fmax", 4000)):
        with pytest.warns(EdgepitchWarning, match=f"{name}={hz} Hz lies beyond this model's range, which is 31 to"):
            Decoder(description, **{name: hz})
    Decoder(description, 31, 1950)
    Decoder(description, 0, np.inf)
