"""The drop-ins, beside the real libraries."""

import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from edgepitch import EdgepitchError, compat
from edgepitch.errors import require
from edgepitch.synthesis import harmonic_tone
from edgepitch.units import cents_between

RATES = (8000, 16000, 22050, 24000, 44100, 48000)


@pytest.fixture(scope="module")
def torchcrepe():
    """It imports torchaudio only to read files, and that must match torch's build."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "torchaudio", sys)
        yield pytest.importorskip("torchcrepe")


def glide(samples, rate):
    """An octave a second, so that a frame which is 10 ms out of place is 12 cents off. Silence follows."""
    hz = 130 * 2 ** (np.arange(samples) / rate)
    return harmonic_tone(hz, rate, 0.2 / np.arange(1, 8)).astype(float) * (np.arange(samples) < 0.7 * rate)


def drawn(seed):
    rng = np.random.default_rng(seed)
    rate = int(rng.choice(RATES))
    return rng, rate, glide(int([rate, rng.integers(2, 40), rng.integers(rate // 8), rate + 77][seed % 4]), rate)


def assert_alike(ours, theirs):
    for found, expected in zip(ours, theirs):
        assert (type(found), found.shape, found.dtype) == (type(expected), expected.shape, expected.dtype)


def assert_follows(f0, times, unvoiced):
    inside, after = (times > 0.1) & (times < 0.6), times > 0.85
    assert not inside.any() or abs(np.median(cents_between(f0[inside], 130 * 2 ** times[inside]))) < 6
    np.testing.assert_array_equal(f0[after], np.full(after.sum(), unvoiced))


def defaults(function):
    return [(it.name, it.kind, str(it.default)) for it in inspect.signature(function).parameters.values()]


def test_the_signatures_are_the_originals(torchcrepe):
    pairs = [
        (compat.librosa.pyin, require("librosa", "baselines").pyin),
        (compat.torchcrepe.predict, torchcrepe.predict),
    ]
    for ours, theirs in pairs:
        assert len(defaults(ours)) == len(defaults(theirs))
        assert {a[0] for a, b in zip(defaults(ours), defaults(theirs)) if a != b} <= {"win_length", "decoder"}
    pyworld, x = require("pyworld", "baselines"), glide(4000, 16000)
    for name in ("dio", "harvest"):  # compiled, so they show their arguments only by taking them
        ours, theirs = getattr(compat.pyworld, name), getattr(pyworld, name)
        named = {it.name: it.default for it in inspect.signature(ours).parameters.values() if it.default != it.empty}
        np.testing.assert_array_equal(theirs(x=x, fs=16000, **named), theirs(x, 16000))
        np.testing.assert_array_equal(theirs(x, 16000, *named.values()), theirs(x, 16000))


@pytest.mark.filterwarnings("ignore:With fmin")
@pytest.mark.parametrize("seed", range(12))
def test_pyin(seed):
    librosa, (rng, rate, y) = require("librosa", "baselines"), drawn(seed)
    frame, hop = int(rng.choice([1024, 1333, 2048])), [None, 256, 441][seed % 3]
    options = {"fmin": 100, "fmax": 400, "sr": rate, "frame_length": frame, "hop_length": hop, "resolution": 1}
    options.update(center=len(y) < frame or seed < 6, max_transition_rate=4, fill_na=[np.nan, 0][seed % 2])
    y = np.stack([[y, y]]).astype("f4") if seed % 5 == 0 else y
    ours, theirs = compat.librosa.pyin(y, **options), librosa.pyin(y, **options)
    assert_alike(ours, theirs)
    times = librosa.times_like(
        ours[0], sr=rate, hop_length=hop or frame // 4, n_fft=None if options["center"] else frame
    )
    assert_follows(ours[0].reshape(-1, len(times))[-1], times, options["fill_na"])
    assert (compat.librosa.pyin(y, **{**options, "fill_na": None})[0] > 0).all()


@pytest.mark.parametrize("seed", range(12))
def test_dio_harvest_and_stonemask(seed):
    pyworld, (rng, rate, x) = require("pyworld", "baselines"), drawn(seed)
    period = float(rng.choice([5, 10, 1000 * 256 / rate, 1000 * 300 / rate]))
    for name in ("dio", "harvest")[: 1 + (len(x) > 100)]:  # Harvest reads beyond so little audio
        ours, theirs = (getattr(library, name)(x, rate, frame_period=period) for library in (compat.pyworld, pyworld))
        assert_alike(ours, theirs)
        np.testing.assert_array_equal(ours[1], theirs[1])
        assert_follows(*ours, 0)
    rough, times = 1.05 * ours[0], ours[1]
    rough[:3] = 0
    refined = compat.pyworld.stonemask(x, rough, times, rate)
    assert_alike([refined], [pyworld.stonemask(x, rough, times, rate)])
    assert_follows(refined, times, 0)
    assert not refined[:3].any()
    np.testing.assert_array_equal(compat.pyworld.stonemask(x, 2 * rough, times, rate), 2 * rough)


@pytest.mark.parametrize("seed", range(8))
def test_predict(torchcrepe, seed):
    import torch

    _, rate, x = drawn(seed)
    audio, hop, pad = torch.tensor(np.pad(x, (0, 6))).float()[None], [None, 512, 700][seed % 3], seed != 4
    options = {"model": "tiny", "return_periodicity": True, "pad": pad, "decoder": compat.torchcrepe.decode.argmax}
    ours, theirs = (
        library.predict(audio, rate, hop, 60, 900, **options) for library in (compat.torchcrepe, torchcrepe)
    )
    assert_alike(ours, theirs)
    assert (ours[0] > 0).all() and torch.equal(compat.torchcrepe.predict(audio, rate, hop, 60, 900, pad=pad), ours[0])
    times = (np.arange(ours[0].shape[1]) * int((hop or rate // 100) * 16000 / rate) + 512 * (not pad)) / 16000
    assert_follows(torchcrepe.threshold.At(0.21)(*ours)[0].numpy(), times, np.nan)


def test_bounds_are_obeyed_and_wrong_shapes_refused():
    x = glide(8000, 16000)
    assert not compat.pyworld.dio(x, 16000, f0_floor=500)[0].any()
    for wrong in (
        lambda: compat.pyworld.dio(np.stack([x, x]), 16000),
        lambda: compat.librosa.pyin(x[:99], fmin=80, fmax=400, center=False),
        lambda: compat.torchcrepe.predict(x, 16000),
    ):
        with pytest.raises(EdgepitchError):
            wrong()


def test_other_names_are_the_real_library_s_and_a_drop_in_needs_none():
    assert compat.librosa.note_to_hz("A4") == 440
    program = """if True:
        import sys, numpy
        sys.modules.update(dict.fromkeys(["librosa", "pyworld", "torchcrepe", "torch"]))
        from edgepitch.compat import librosa, pyworld, torchcrepe
        assert len(pyworld.dio(numpy.zeros(800), 8000)[0]) == 21 and torchcrepe.decode.viterbi
        assert len(librosa.pyin(numpy.zeros(512), fmin=65, fmax=900)[0]) == 2 and not hasattr(librosa, "load")"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[1])
