"""A microphone, through sounddevice."""

from __future__ import annotations

import contextlib
import queue
import warnings
from typing import Any, Generator, Iterator

import numpy as np

from edgepitch.errors import EdgepitchError, EdgepitchWarning, require

_BLOCKS_PER_SECOND = 100
_BACKLOG_BLOCKS = 2 * _BLOCKS_PER_SECOND
_PATIENCE_SECONDS = 5.0


def rescan_devices() -> None:
    """PortAudio lists the devices only as it starts, and sounddevice has no public way to start it again."""
    sounddevice = require("sounddevice", "live")
    sounddevice._terminate()
    sounddevice._initialize()


class Microphone:
    """With no ``sample_rate``, it records at ``preferred_rate`` if the device can, and else at the device's own."""

    def __init__(self, device: int | str | None, sample_rate: int | None, preferred_rate: int, channels: int) -> None:
        self._sounddevice = sounddevice = require("sounddevice", "live")
        self._settings = {"device": device, "channels": channels, "dtype": "float32"}
        with self._explained():
            found = sounddevice.query_devices(device, "input")
        if sample_rate is None:
            try:
                sounddevice.check_input_settings(samplerate=preferred_rate, **self._settings)
                sample_rate = preferred_rate
            except sounddevice.PortAudioError:
                sample_rate = round(found["default_samplerate"])
        self.name: str = found["name"]
        self.sample_rate: int = sample_rate
        self._blocks: queue.Queue[np.ndarray] = queue.Queue(_BACKLOG_BLOCKS)
        self._overruns = 0

    def chunks(self) -> Generator[np.ndarray, None, None]:
        """Record until closed. Each chunk is ``[frames, channels]``, and holds all that has arrived."""
        size = self.sample_rate // _BLOCKS_PER_SECOND
        with self._explained(), self._sounddevice.InputStream(
            samplerate=self.sample_rate, blocksize=size, latency="low", callback=self._receive, **self._settings
        ):
            frames = reported = quiet_until = 0
            while True:
                chunk = self._arrived()
                frames += len(chunk)
                if self._overruns > reported and frames >= quiet_until:
                    reported, quiet_until = self._overruns, frames + self.sample_rate
                    warnings.warn(
                        f"Overrun near {frames / self.sample_rate:.1f} s ({reported} so far): audio was lost, so later "
                        "times are early. Use a faster model, or read the output sooner.",
                        EdgepitchWarning,
                        stacklevel=2,
                    )
                yield chunk

    def _receive(self, block: np.ndarray, frames: int, time: Any, status: Any) -> None:
        """Runs on the audio thread, so it never waits."""
        self._overruns += bool(status.input_overflow)
        try:
            self._blocks.put_nowait(block.copy())
        except queue.Full:
            self._overruns += 1

    def _arrived(self) -> np.ndarray:
        try:
            first = self._blocks.get(timeout=_PATIENCE_SECONDS)
        except queue.Empty:
            raise EdgepitchError(f"No more audio comes from {self.name}. Check that it is still connected.") from None
        return np.concatenate([first, *(self._blocks.get_nowait() for _ in range(self._blocks.qsize()))])

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (self._sounddevice.PortAudioError, ValueError) as error:
            devices = enumerate(self._sounddevice.query_devices())
            inputs = [f"{index} ({device['name']})" for index, device in devices if device["max_input_channels"]]
            choice = f"Choose --microphone from {', '.join(inputs)}" if inputs else "None is connected: connect one"
            raise EdgepitchError(
                f"Cannot record from the microphone ({error}). {choice}, or pipe raw PCM to `edgepitch live`."
            ) from error
