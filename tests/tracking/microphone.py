"""A stand-in for the sounddevice module, with one microphone that plays given samples."""

import sys
from types import SimpleNamespace


class PortAudioError(Exception):
    pass


class SimulatedSoundDevice:
    PortAudioError = PortAudioError

    def __init__(self, monkeypatch, samples, rate, overflow_at=None):
        self._samples, self._rate, self._overflow_at = samples, rate, overflow_at
        self._device = {"name": "USB Mic", "max_input_channels": 1, "default_samplerate": float(rate)}
        self.recording = False
        monkeypatch.setitem(sys.modules, "sounddevice", self)
        monkeypatch.setattr("edgepitch.audio.microphone._PATIENCE_SECONDS", 0.01)

    def query_devices(self, device=None, kind=None):
        if device not in (None, 1, "USB"):
            raise ValueError(f"No input device matching {device!r}")
        return self._device if kind else [{"name": "Speaker", "max_input_channels": 0}, self._device]

    def check_input_settings(self, *, device, channels, dtype, samplerate):
        if (samplerate, channels, dtype) != (self._rate, 1, "float32"):
            raise PortAudioError("Invalid sample rate")

    def InputStream(self, *, callback, blocksize, latency, **settings):
        self.check_input_settings(**settings)
        self._callback, self._size = callback, blocksize
        return self

    def __enter__(self):
        self.recording = True
        buffer = self._samples[: self._size, None].copy()  # PortAudio reuses it
        for index, block in enumerate(self._samples.reshape(-1, self._size, 1)):
            buffer[:] = block
            self._callback(buffer, self._size, None, SimpleNamespace(input_overflow=index == self._overflow_at))

    def __exit__(self, *_):
        self.recording = False
