import sys

import numpy as np
import pytest

from edgepitch import EdgepitchError
from edgepitch.baselines import BASELINES, choose_baselines
from edgepitch.synthesis import harmonic_tone
from edgepitch.units import cents_between

# pYIN spends many seconds compiling itself.
NAMES = [pytest.param(name, marks=[pytest.mark.slow] * (name == "pyin")) for name in BASELINES]


def installed(name):
    if reason := BASELINES[name].missing():
        pytest.skip(reason)
    return BASELINES[name]


@pytest.mark.parametrize(("rate", "length"), [(16000, 12800), (22050, 17777)])
@pytest.mark.parametrize("name", NAMES)
def test_a_glide_is_tracked_on_time(name, rate, length):
    def glide(time):
        return 200 * 2 ** (1 - np.abs(2 * time - 0.8))

    samples = 0.2 * harmonic_tone(glide(np.arange(length) / rate), rate, 1 / np.arange(1, 7))
    contour = installed(name)(samples, rate)
    np.testing.assert_allclose(contour.time, np.arange(81) / 100)
    rising, falling = (
        cents_between(contour.frequency, glide(contour.time))[part] for part in (slice(10, 33), slice(48, 70))
    )
    assert contour.voiced[10:70].all()
    assert np.median(np.abs([*rising, *falling])) < 10
    lag_ms = (np.median(falling) - np.median(rising)) / 2 / 2.4  # the glide moves 2.4 cents in a millisecond
    assert abs(lag_ms) < 2


@pytest.mark.parametrize(("length", "frames"), [(0, 0), (1, 1), (100, 1), (3200, 21)])
@pytest.mark.parametrize("name", NAMES)
def test_short_silence_is_unvoiced(name, length, frames):
    contour = installed(name)(np.zeros(length, np.float32), 16000)
    assert [len(array) for array in contour] == [frames] * 3
    assert np.isfinite(contour.frequency).all()
    assert not contour.voiced.any()


def test_an_impossible_range_is_refused_with_one_that_works():
    with pytest.raises(EdgepitchError, match="Try fmin=65 and fmax=1100"):
        installed("dio")(np.zeros(1000, np.float32), 16000, fmin=300, fmax=200)


def test_what_is_not_installed_comes_with_its_command(monkeypatch):
    installed("dio")
    monkeypatch.setitem(sys.modules, "parselmouth", None)
    available, missing = choose_baselines(["Praat,dio"])
    assert list(available) == ["dio"]
    assert "[praat]" in missing["praat"]


def test_names_are_checked():
    assert choose_baselines("none") == ({}, {})
    with pytest.raises(EdgepitchError, match="Did you mean 'pyin'"):
        choose_baselines("yin")
