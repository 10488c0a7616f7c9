"""Where audio enters: any file, array or device becomes finite mono float32 samples."""

from edgepitch.audio.resampling import resample
from edgepitch.audio.sources import Audio, audio_files, open_audio, read_audio

__all__ = ["Audio", "audio_files", "open_audio", "read_audio", "resample"]
