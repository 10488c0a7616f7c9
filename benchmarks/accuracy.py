"""The bundled model's accuracy beside its peers', clean and in noise, by the method of ``edgepitch eval``.

    pip install ".[all]" swift-f0==0.3.0
    python benchmarks/accuracy.py DATASET... --noise FOLDER_OR_white...

Writes results/accuracy.json, and prints the table of docs/benchmarks.md.
"""

from __future__ import annotations

import argparse
import dataclasses
from collections import defaultdict
from importlib.metadata import version
from pathlib import Path
from typing import Callable

import numpy as np
from swift_f0 import SwiftF0

import edgepitch
from edgepitch.baselines import BASELINES, Contour
from edgepitch.evaluation.datasets import open_datasets
from edgepitch.evaluation.metrics import AccuracyCounts, align
from edgepitch.evaluation.noise import Noise, mix
from edgepitch.reporting.machine import versions
from edgepitch.stored import write_stored

FORMAT_VERSION = 1
RESULTS = Path(__file__).parent / "results" / "accuracy.json"
SNR_DB = 5

Track = Callable[[np.ndarray, int], Contour]


def trackers() -> dict[str, Track]:
    swift, ours = SwiftF0(), edgepitch.Tracker()

    def swiftf0(samples: np.ndarray, rate: int) -> Contour:
        result = swift.detect(samples * (0.4 / np.abs(samples).max()), rate)  # it expects a normal level
        return Contour(result.timestamps, result.pitch_hz, result.confidence >= 0.5)

    def combnet(samples: np.ndarray, rate: int) -> Contour:
        track = ours.track(samples, rate)
        return Contour(track.time, track.frequency, track.voiced)

    return {"combnet": combnet, "swiftf0": swiftf0, "praat": BASELINES["praat"], "dio": BASELINES["dio"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("datasets", nargs="+")
    parser.add_argument("--noise", nargs="+", default=["white"], help=f"each is a condition, at {SNR_DB} dB")
    options = parser.parse_args()
    recordings, compared = open_datasets(options.datasets), trackers()
    noises = {Path(source).name: Noise(source, recordings, seed=0) for source in options.noise}
    tallies: dict[tuple[str, str, str], AccuracyCounts] = defaultdict(AccuracyCounts)
    for recording in recordings:
        truth = recording.load()
        heard = {name: mix(truth.samples, noise.draw(recording, truth), SNR_DB) for name, noise in noises.items()}
        for condition, samples in {"clean": truth.samples, **heard}.items():
            for name, track in compared.items():
                tallies[name, condition, recording.dataset].add(align(truth, track(samples, truth.sample_rate)))
    rows = [
        {"name": name, "condition": condition, "dataset": dataset, "seconds": round(tally.seconds)}
        | dataclasses.asdict(tally.accuracy())
        for (name, condition, dataset), tally in tallies.items()
    ]
    packages = {**versions(), "swift-f0": version("swift-f0")}
    write_stored(RESULTS, FORMAT_VERSION, {"snr_db": SNR_DB, "versions": packages, "results": rows})

    columns = [("pitch_f1", condition) for condition in ("clean", *noises)] + [("rpa_50", "clean"), ("rpa_10", "clean")]
    print("| Tracker |", " | ".join(f"{metric}, {condition}" for metric, condition in columns), "|")
    for name in compared:
        own = [row for row in rows if row["name"] == name]
        means = (
            np.mean([row[metric] for row in own if row["condition"] == condition]) for metric, condition in columns
        )
        print(f"| {name} |", " | ".join(f"{mean:.3f}" for mean in means), "|")


if __name__ == "__main__":
    main()
