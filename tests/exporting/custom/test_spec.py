import numpy as np
import pytest

from edgepitch import EdgepitchError
from edgepitch.exporting.custom.spec import load_spec
from tests.exporting.custom.user_models import FRAMES, HERTZ, WAVEFORM
from tests.mutations import refusals, with_one_field_changed

WHOLE = {
    **FRAMES,
    "activation": "softmax",
    "radius": 3,
    "threshold": 0.4,
    "offset": -8,
    "context": 0.5,
    "look_ahead": 0.1,
    "outputs": ["0", "1"],
    "inputs": {"fmin": 50},
    "name": "mine",
    "version": 1,
}


def test_a_file_and_a_dict_give_the_same_spec(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text("\r\n".join(f"{key} = {value!r}" for key, value in FRAMES.items()), encoding="utf-8-sig")
    assert load_spec(path) == load_spec({**FRAMES, "hop": np.int64(80), "cents": np.float32(35)})


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({**WAVEFORM, "input": "frames"}, "'window' is missing"),
        ({**HERTZ, "output": "logits"}, "'first_hz' is missing"),
        ({**WAVEFORM, "window": 512}, "window has no meaning"),
        ({**HERTZ, "samplerate": 8000}, "Did you mean 'sample_rate'"),
        ({**HERTZ, "sample_rate": 16}, "sample_rate is 16"),
        ({**HERTZ, "hop": 0.01}, "hop is 0.01. Make it a whole number"),
        ({**HERTZ, "hop": 10_000}, "1.25e\\+03 ms"),
        ({**FRAMES, "hop": 384, "window": 80}, "swapped"),
        ({**FRAMES, "offset": 200}, "within 192 samples"),
        ({**HERTZ, "name": "../up"}, "name begins"),
        ({**HERTZ, "version": 2, "novelty": 1}, "Upgrade"),
        (7, "Give a dict"),
    ],
)
def test_a_mistake_is_named(spec, message):
    with pytest.raises(EdgepitchError, match=message):
        load_spec(spec)


def test_any_one_changed_field_gives_a_spec_or_a_refusal():
    changed = list(with_one_field_changed(WHOLE))
    assert load_spec(WHOLE).inputs == {"fmin": 50.0}
    assert len(changed) / 2 < refusals(load_spec, changed) < len(changed)
