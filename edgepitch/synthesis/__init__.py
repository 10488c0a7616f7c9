"""Audio whose pitch is known exactly, made with numpy alone: for calibration, checks, benchmarks and training."""

from edgepitch.synthesis.labelled import LabelledAudio
from edgepitch.synthesis.phrases import varied_audio
from edgepitch.synthesis.tones import harmonic_tone

__all__ = ["LabelledAudio", "harmonic_tone", "varied_audio"]
