"""The project's accuracy table: the bundled model beside its peers, clean and degraded, by ``edgepitch eval``'s method.

    pip install ".[all]" swift-f0==0.3.0
    python benchmarks/accuracy.py FDA MIR-1K Bach10-mf0-synth --noise ambience --talkers talkers --rooms rooms

Interference is ambient noise, a talker and, where a recording has one, its own accompaniment, all at once. Each figure
is the mean over the data sets. It writes results/accuracy.json, and prints the table of docs/benchmarks.md.
"""

from __future__ import annotations

import argparse
import dataclasses
import functools
from collections import defaultdict
from importlib.metadata import version
from pathlib import Path
from typing import Any, Callable

import numpy as np
from swift_f0 import SwiftF0

import edgepitch
from edgepitch.audio import resample
from edgepitch.baselines import BASELINES, RATE, Contour
from edgepitch.evaluation.datasets import Recording, open_datasets
from edgepitch.evaluation.metrics import AccuracyCounts, align
from edgepitch.evaluation.noise import ACCOMPANIMENT, Noise, mix
from edgepitch.evaluation.rooms import Rooms
from edgepitch.reporting.machine import versions
from edgepitch.reporting.names import distinct_names, short_name
from edgepitch.reporting.progress import progress
from edgepitch.stored import write_stored
from edgepitch.synthesis import LabelledAudio

FORMAT_VERSION = 2
RESULTS = Path(__file__).parent / "results" / "accuracy.json"
SNR_DB, SEED = 5, 0
DEGRADED = ("interference", "rooms", "both")

Track = Callable[[np.ndarray, int], Contour]


def trackers(models: list[str]) -> dict[str, Track]:
    """Each with its own default range and threshold."""
    swift = SwiftF0(threads=1)

    def swiftf0(samples: np.ndarray, rate: int) -> Contour:
        result = swift.detect(samples * (0.4 / np.abs(samples).max()), rate)  # it expects a normal level
        return Contour(result.timestamps, result.pitch_hz, result.confidence >= 0.5)

    def ours(tracker: edgepitch.Tracker, samples: np.ndarray, rate: int) -> Contour:
        track = tracker.track(samples, rate)
        return Contour(track.time, track.frequency, track.voiced)

    names = distinct_names({model: short_name(model) for model in models})
    own = {name: functools.partial(ours, edgepitch.Tracker(model, "auto", 1)) for model, name in names.items()}
    return {**own, "SwiftF0": swiftf0, "Praat": BASELINES["praat"], "DIO": BASELINES["dio"]}


def conditions(recording: Recording, truth: LabelledAudio, noise: Noise, rooms: Rooms) -> dict[str, np.ndarray]:
    """What the trackers hear of one recording."""
    reverberant = dataclasses.replace(truth, samples=rooms.play(recording, truth))
    dry, wet = (mix(audio.samples, noise.draw(recording, audio), SNR_DB) for audio in (truth, reverberant))
    return {"clean": truth.samples, "interference": dry, "rooms": reverberant.samples, "both": wet}


def measure(
    entrants: dict[str, Track], recordings: list[Recording], noise: Noise, rooms: Rooms
) -> list[dict[str, Any]]:
    """A row of every metric for each tracker, condition and data set."""
    counts: dict[tuple[str, str, str], AccuracyCounts] = defaultdict(AccuracyCounts)
    for recording in progress(recordings, "Scoring"):
        truth = recording.load()
        for condition, samples in conditions(recording, truth, noise, rooms).items():
            heard = resample(samples, truth.sample_rate, RATE)  # once, since every tracker works at this rate
            for name, track in entrants.items():
                counts[name, condition, recording.dataset].add(align(truth, track(heard, RATE)))
    return [
        {
            "name": name,
            "condition": condition,
            "dataset": dataset,
            "recordings": count.recordings,
            "seconds": round(count.seconds),
            **dataclasses.asdict(count.accuracy()),
        }
        for (name, condition, dataset), count in counts.items()
    ]


def table(rows: list[dict[str, Any]]) -> str:
    """Markdown, with a line for each tracker."""
    columns = {
        "Pitch F1: clean": ("pitch_f1", ["clean"]),
        **{condition.capitalize(): ("pitch_f1", [condition]) for condition in DEGRADED},
        "Degraded": ("pitch_f1", DEGRADED),
        "Clean RPA": ("rpa_50", ["clean"]),
    }
    lines = [["Tracker", *columns], ["---", *["---:"] * len(columns)]]
    for name in dict.fromkeys(row["name"] for row in rows):
        own = [row for row in rows if row["name"] == name]
        means = (np.mean([row[key] for row in own if row["condition"] in kept]) for key, kept in columns.values())
        lines.append([name, *(f"{mean:.3f}" for mean in means)])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("datasets", nargs="+", help="folders of labelled audio")
    parser.add_argument("--noise", required=True, help="a folder of ambient noise")
    parser.add_argument("--talkers", required=True, help="a folder of speech")
    parser.add_argument("--rooms", required=True, help="a folder of measured impulse responses")
    parser.add_argument("--model", action="append", help="repeat for more; default: the bundled one, in FP32 and INT8")
    parser.add_argument("--every", type=int, default=1, help="score only every so-manyth recording, for a quick look")
    parser.add_argument("--output", type=Path, default=RESULTS, help="where the results go, as JSON")
    options = parser.parse_args()
    recordings = open_datasets(options.datasets, verify=False)[:: options.every]
    entrants = trackers(options.model or ["combnet.fp32", "combnet.int8"])
    noise = Noise([options.noise, options.talkers, ACCOMPANIMENT], recordings, SEED)
    rows = measure(entrants, recordings, noise, Rooms(options.rooms, SEED))
    packages = {**versions(), "swift-f0": version("swift-f0")}
    write_stored(
        options.output, FORMAT_VERSION, {"snr_db": SNR_DB, "seed": SEED, "versions": packages, "results": rows}
    )
    print(table(rows))


if __name__ == "__main__":
    main()
