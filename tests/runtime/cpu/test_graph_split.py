import threading

import numpy as np
import pytest

from edgepitch import Tracker
from edgepitch.runtime.cpu.sessions import OnnxSession
from edgepitch.runtime.protobuf import replaced, values
from edgepitch.synthesis import varied_audio

AUDIO = varied_audio(4, 16000, seed=0).samples


@pytest.mark.parametrize("model", ["combnet", "combnet.fp16", "combnet.int8"])
def test_two_cores_give_the_result_of_one(model, monkeypatch):
    expected = Tracker(model, threads=1, batch=16).track(AUDIO, 16000)
    advance, threads = OnnxSession._advance, set()
    monkeypatch.setattr(OnnxSession, "_advance", lambda *given: threads.add(threading.get_ident()) or advance(*given))
    track = Tracker(model, threads=2, batch=16).track(AUDIO, 16000)
    assert len(threads) == 2
    np.testing.assert_allclose(track.frequency, expected.frequency, rtol=1e-5)
    np.testing.assert_array_equal(track.voiced, expected.voiced)


def test_replacing_a_field_keeps_the_others():
    message = b"\x08\x96\x01" + b"\x12\x01a" + b"\x1a\x01b" + b"\x12\x01c"
    assert values(message, 2) == [b"a", b"c"]
    assert replaced(message, {2: [b"x" * 200]}) == b"\x08\x96\x01\x1a\x01b\x12\xc8\x01" + b"x" * 200
