"""Small labelled sets, written in the layouts of the published ones."""

import numpy as np
import soundfile

from edgepitch.synthesis import harmonic_tone
from edgepitch.units import hz_to_midi

SECONDS = 1.0


def contour(time):
    """A glide fast enough that labels read 10 ms early or late are 18 cents off."""
    return np.where((time > 0.1) & (time < 0.9), 130 * 2 ** (1.5 * time), 0)


def write_audio(path, rate=16000, accompanied=False):
    time = np.arange(int(SECONDS * rate)) / rate
    hz = contour(time)
    samples = 0.2 * harmonic_tone(np.maximum(hz, 130), rate, 1 / np.arange(1, 7)) * (hz > 0)
    if accompanied:
        samples = np.column_stack((0.1 * harmonic_tone(np.full(len(time), 97.0), rate, np.ones(4)), samples))
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, rate)


def write_labels(path, first, hop, row="{time},{hz}"):
    time = np.arange(first, SECONDS, hop)
    rows = [row.format(time=t, hz=hz, midi=hz and hz_to_midi(hz)) for t, hz in zip(time, contour(time))]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(rows) + "\n")


def plain(root, names=("a",)):
    for name in names:
        write_audio(root / f"{name}.wav")
        write_labels(root / f"{name}.csv", 0, 0.01)
    return root


def mdb(root):
    write_audio(root / "audio_stems/Band_Song_STEM_01.RESYN.wav", 44100)
    write_labels(root / "annotation_stems/Band_Song_STEM_01.RESYN.csv", 0, 128 / 44100)
    return root


def ptdb(root):
    write_audio(root / "SPEECH DATA/MALE/MIC/M03/mic_M03_sx9.wav", 48000)
    write_audio(root / "SPEECH DATA/MALE/LAR/M03/lar_M03_sx9.wav", 48000)
    write_labels(root / "SPEECH DATA/MALE/REF/M03/ref_M03_sx9.f0", 0.022, 0.01, "{hz} 1.0 512.5 0.9")
    return root


def mir_1k(root):
    write_audio(root / "Wavfile/ann_1_02.wav", accompanied=True)
    write_labels(root / "PitchLabel/ann_1_02.pv", 0.02, 0.02, "{midi}")
    return root


def ikala(root):
    write_audio(root / "Wavfile/12345_verse.wav", 44100, accompanied=True)
    write_labels(root / "PitchLabel/12345_verse.pv", 0.016, 0.032, "{midi} ")
    return root


def fda(root):
    write_audio(root / "sb007.wav", 20000)
    write_labels(root / "sb007.f0ref", 0, 0.015, "{hz}")
    return root


def vocadito(root):
    write_audio(root / "Audio/vocadito_4.wav", 44100)
    write_labels(root / "Annotations/F0/vocadito_4_f0.csv", 0, 256 / 44100)
    (root / "vocadito_metadata.csv").write_text("track_id,singer_id,average_pitch,language\n4,S9,60,Latin\n")
    return root
