import io

import numpy as np
import pytest

from edgepitch import EdgepitchError, EdgepitchWarning, live
from tests.tracking.microphone import SimulatedSoundDevice
from tests.tracking.signals import agreement, assert_same, joined, sung, tone

WIDE = (sung().astype(float) * 2**31).astype("<i4")
PCM = {
    "u8": (sung() * 128 + 128).round().astype("u1").tobytes(),
    "s16le": (WIDE >> 16).astype("<i2").tobytes(),
    "s24le": WIDE.view("u1").reshape(-1, 4)[:, 1:].tobytes(),
    "s32le": WIDE.tobytes(),
    "f32le": sung().tobytes(),
}


class Trickle(io.BytesIO):
    """A pipe whose reads end in the middle of samples."""

    def read1(self, size):
        return self.read(501 if self.tell() else 9)


@pytest.mark.parametrize("encoding", PCM)
def test_raw_pcm(clean, encoding):
    parts = list(live(Trickle(PCM[encoding]), encoding=encoding))
    assert all(map(len, parts)) and len(joined(parts)) == len(clean)
    assert agreement(joined(parts), clean) > 0.95


def test_a_channel_of_interleaved_pcm_at_another_rate(tracker):
    samples = np.stack([tone(500, 1.5, 48000), sung(48000)], 1)
    parts = live(Trickle(samples.tobytes()), 48000, channels=2, channel=1, encoding="f32le")
    assert_same(joined(parts), tracker.track(sung(48000), 48000))


def test_input_that_is_not_the_pcm_stated():
    with pytest.raises(EdgepitchError, match="arecord -t raw"):
        next(live(io.BytesIO(b"RIFF" + bytes(999))))
    with pytest.warns(EdgepitchWarning, match="inside a sample"):
        list(live(io.BytesIO(bytes(999))))


@pytest.mark.parametrize("rate", [16000, 48000])
@pytest.mark.filterwarnings("error::edgepitch.EdgepitchWarning")
def test_a_microphone_is_recorded_at_a_rate_it_offers_and_released(monkeypatch, clean, rate):
    device = SimulatedSoundDevice(monkeypatch, sung(rate), rate)
    parts = live(microphone="USB")
    assert agreement(next(parts), clean) > 0.98 and device.recording
    parts.close()
    assert not device.recording


@pytest.mark.parametrize(("seconds", "overflow_at"), [(0.5, 7), (2.5, None)], ids=["in the driver", "in the backlog"])
def test_overruns_are_reported(monkeypatch, seconds, overflow_at):
    SimulatedSoundDevice(monkeypatch, tone(220, seconds), 16000, overflow_at)
    with pytest.warns(EdgepitchWarning, match="Overrun"):
        next(live())


def test_a_wrong_or_lost_microphone(monkeypatch):
    SimulatedSoundDevice(monkeypatch, sung(), 16000)
    for options in ({"microphone": "Absent"}, {"sample_rate": 44100}):
        with pytest.raises(EdgepitchError, match=r"Choose --microphone from 1 \(USB Mic\)"):
            next(live(**options))
    with pytest.raises(EdgepitchError, match="still connected"):
        list(live())


@pytest.mark.parametrize(
    ("source", "remedy"),
    [(io.StringIO("text"), "binary"), (sung(), "Tracker.stream"), (io.BytesIO(b"ID3\4" + bytes(96)), "track -")],
    ids=["text", "samples", "mp3"],
)
def test_a_source_that_is_not_raw_pcm_is_refused(source, remedy):
    with pytest.raises(EdgepitchError, match=remedy):
        list(live(source))
