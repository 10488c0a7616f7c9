"""How a model copes with a piano's whole range, pitches beyond its own, mains hum and a telephone.

python benchmarks/robustness.py --piano data/piano --singing data/MIR-1K --speech data/FDA
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path

import numpy as np
from scipy import signal

import edgepitch
from edgepitch.audio import audio_files, read_audio, resample
from edgepitch.evaluation.datasets import open_datasets
from edgepitch.synthesis.hum import MAINS_HZ, hum_like
from edgepitch.training.corpus.named_notes import key_in
from edgepitch.units import cents_between, midi_to_hz

RATE = 16_000
HUM_BELOW_DB = 35
TELEPHONE = signal.butter(4, (300, 3400), "bandpass", fs=RATE, output="sos")


def agrees(track: edgepitch.PitchTrack, hz: np.ndarray | float) -> np.ndarray:
    return track.voiced & (np.abs(cents_between(track.frequency, hz)) < 50)


def voices(folder: Path) -> list[np.ndarray]:
    loaded = [recording.load() for recording in open_datasets([folder])]
    return [resample(audio.samples, audio.sample_rate, RATE) for audio in loaded]


def piano(tracker: edgepitch.Tracker, folder: Path) -> dict:
    """A key is followed if most frames from 50 to 350 ms after its attack are voiced and within 50 cents of it."""
    followed = {}
    for path in audio_files(folder):
        if (key := key_in(path.stem)) is None:
            raise SystemExit(f"{path.name} names no key. Rename the recordings as in Ds4.wav.")
        samples, rate = read_audio(path)
        track = tracker.track(samples[: 2 * rate], rate)
        since = track.time - np.argmax(np.abs(samples) > 0.1 * np.abs(samples).max()) / rate
        followed[path.stem] = agrees(track, midi_to_hz(key))[(since > 0.05) & (since < 0.35)].mean() > 0.5
    missed = [name for name, right in followed.items() if not right]
    return {"keys": len(followed), "followed": len(followed) - len(missed), "missed": missed}


def high_sines(tracker: edgepitch.Tracker) -> dict:
    """Sines from 2.5 to 7 kHz at 44.1 kHz, half of them after silence."""
    time, wrong = np.arange(44_100) / 44_100, []
    for index, hz in enumerate(np.geomspace(2500, 7000, 60)):
        track = tracker.track(np.pad(0.3 * np.sin(2 * np.pi * hz * time), 10_000 * (index % 2)), 44_100)
        wrong.append((track.voiced & ~agrees(track, hz)).sum() / 100)
    return {"voiced_and_wrong": round(np.mean(wrong), 4)}


def hum(tracker: edgepitch.Tracker, clips: list[np.ndarray]) -> dict:
    """The share of rests that hum makes voiced. A rest is unvoiced in the clean take, as is 30 ms on each side."""
    rng, rests, voiced = np.random.default_rng(0), 0, dict.fromkeys(MAINS_HZ, 0)
    for clip in clips:
        rest = np.convolve(tracker.track(clip, RATE).voiced, np.ones(7), "same") == 0
        rests += rest.sum()
        for hz in MAINS_HZ:
            buzz = hum_like(rng, len(clip) / RATE, RATE, hz).samples[: len(clip)]
            mixed = clip + buzz * (clip.std() / buzz.std() * 10 ** (-HUM_BELOW_DB / 20))
            voiced[hz] += tracker.track(mixed, RATE).voiced[rest].sum()
    return {f"{hz} Hz": round(count / rests, 4) for hz, count in voiced.items()}


def lone_backing(tracker: edgepitch.Tracker, folder: Path) -> dict:
    """The share of frames that are voiced in accompaniments, with their singers left out."""
    recordings = [recording for recording in open_datasets([folder]) if recording.accompanied]
    tracks = [tracker.track(recording.audio, channel=0) for recording in recordings]
    return {"clips": len(tracks), "voiced": round(np.mean([track.voiced.mean() for track in tracks] or 0), 4)}


def telephone(tracker: edgepitch.Tracker, clips: list[np.ndarray]) -> dict:
    """The share of each clip's voiced frames that stay voiced, within 50 cents, from 300 to 3400 Hz at 8 kHz."""
    shares = []
    for clip in clips:
        clean = tracker.track(clip, RATE)
        heard = tracker.track(resample(signal.sosfilt(TELEPHONE, clip).astype(np.float32), RATE, 8000), 8000)
        count = min(len(clean), len(heard))
        shares.append(agrees(heard.resized(count), clean.frequency[:count])[clean.voiced[:count]].mean())
    return {"clips": len(shares), "mean": round(np.mean(shares), 4), "worst": round(min(shares), 4)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", help="a model file; the bundled model by default")
    parser.add_argument("--piano", type=Path, required=True, help="single notes, named as in Ds4.wav")
    parser.add_argument("--singing", type=Path, required=True, help="a labelled data set")
    parser.add_argument("--speech", type=Path, required=True, help="a labelled data set")
    options = parser.parse_args()
    tracker, singing = edgepitch.Tracker(options.model), voices(options.singing)
    results = {
        "piano": piano(tracker, options.piano),
        "high_sines": high_sines(tracker),
        "rests_voiced_under_hum": hum(tracker, singing),
        "lone_backing": lone_backing(tracker, options.singing),
        "telephone": {"singing": telephone(tracker, singing), "speech": telephone(tracker, voices(options.speech))},
    }
    print(json.dumps({"version": 1, **results}, indent=1))


if __name__ == "__main__":
    main()
