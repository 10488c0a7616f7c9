"""How well edgepitch and SwiftF0 find notes, each with its own tracker and segmenter.

    pip install ".[all]" swift-f0==0.3.0
    python benchmarks/notes.py --vocadito vocadito --stems Bach10-mf0-synth --soundfont FluidR3_GM.sf2 --singers 10

A note is right if it starts within 50 ms of the true one and lies within 50 cents of it. Its end does not count. Each
figure is the mean F1 over the recordings. It writes results/notes.json, and prints a table.
"""

from __future__ import annotations

import argparse
from collections import defaultdict
from importlib.metadata import version
from pathlib import Path
from typing import Callable, Iterator

import note_material as material
import numpy as np
import swift_f0
from mir_eval.transcription import precision_recall_f1_overlap
from note_material import RATE, Performance

import edgepitch
from edgepitch.audio import read_audio, resample
from edgepitch.evaluation.datasets import open_dataset
from edgepitch.outputs.voicing import runs_of
from edgepitch.reporting.machine import versions
from edgepitch.reporting.progress import progress
from edgepitch.stored import write_stored
from edgepitch.units import hz_to_midi, midi_to_hz

FORMAT_VERSION = 1
RESULTS = Path(__file__).parent / "results" / "notes.json"
# The segmenter was tuned on seed 0.
SEED = 1
STEMS, SHORTEST_STEM_NOTE = "Real playing, resynthesised (Bach10)", 0.1

#: From samples at ``RATE`` to rows of start, end and hertz.
Transcribe = Callable[[np.ndarray], list]


def transcribers(model: str | None) -> dict[str, Transcribe]:
    ours, theirs = edgepitch.Tracker(model, threads=1), swift_f0.SwiftF0(threads=1)

    def with_edgepitch(samples: np.ndarray, loudness: bool = True) -> list:
        track = ours.track(samples, RATE)
        track.loudness = track.loudness if loudness else None
        return [(note.start, note.end, note.frequency) for note in track.notes()]

    def with_swiftf0(samples: np.ndarray) -> list:
        return [(note.start, note.end, note.pitch_hz) for note in swift_f0.segment_notes(theirs.detect(samples, RATE))]

    return {
        "edgepitch": with_edgepitch,
        "Without loudness": lambda samples: with_edgepitch(samples, loudness=False),
        "SwiftF0": with_swiftf0,
    }


def vocadito(folder: Path) -> Iterator[Performance]:
    """Each recording once for each of its two annotators, who give onset, hertz and duration."""
    for path in sorted(folder.glob("Annotations/Notes/*_notesA?.csv")):
        samples = resample(*read_audio(folder / "Audio" / f"{path.name.partition('_notes')[0]}.wav"), RATE)
        start, hz, length = np.loadtxt(path, delimiter=",", ndmin=2).T
        yield Performance(path.stem, samples, np.column_stack((start, start + length, hz_to_midi(hz))))


def stems(folder: Path) -> Iterator[Performance]:
    """Instruments with exact pitch labels and no notes. A note is taken to be 0.1 s or more on one key.

    It begins where the last one ended, or with its voiced run. The labels do not show where a key is
    repeated, so repeats count as one note, here and in what is found.
    """
    for recording in open_dataset(folder):
        audio, notes = recording.load(), []
        for first, stop in runs_of(audio.hz > 0):
            time, midi = audio.time[first:stop], hz_to_midi(audio.hz[first:stop])
            keys, held = np.rint(midi), []
            for run in np.split(np.arange(len(keys)), 1 + np.flatnonzero(np.diff(keys))):
                if time[run[-1]] - time[run[0]] < SHORTEST_STEM_NOTE:
                    continue
                if held and round(held[-1][2]) == keys[run[0]]:
                    held[-1][1] = time[run[-1]]
                else:
                    held.append([held[-1][1] if held else time[0], time[run[-1]], np.median(midi[run])])
            notes += held
        yield Performance(recording.name, resample(audio.samples, audio.sample_rate, RATE), np.array(notes))


def performances(options: argparse.Namespace) -> dict[str, list[Performance]]:
    rng = np.random.default_rng(SEED)
    real = {
        "Real singing (vocadito)": vocadito(options.vocadito) if options.vocadito else (),
        STEMS: stems(options.stems) if options.stems else (),
    }
    rendered = {
        "Rendered: soundfonts": (played for path in options.soundfont for played in material.played(path, rng)),
        "Rendered: recorded notes": material.spliced(options.single_notes, rng) if options.single_notes else (),
        "Rendered: voices": (material.sung(rng) for _ in range(options.singers)),
    }
    rendered = {name: [material.recorded(dry, rng) for dry in made] for name, made in rendered.items()}
    return {name: list(made) for name, made in {**real, **rendered}.items()}


def f1(truth: np.ndarray, found: list, repeats_known: bool) -> float:
    notes = np.reshape(found, (-1, 3))
    if not repeats_known:
        truth, notes = truth[_is_new_key(truth[:, 2])], notes[_is_new_key(hz_to_midi(notes[:, 2]))]
    reference = truth[:, :2], midi_to_hz(truth[:, 2])
    return precision_recall_f1_overlap(*reference, notes[:, :2], notes[:, 2], offset_ratio=None)[2]


def _is_new_key(midi: np.ndarray) -> np.ndarray:
    return np.diff(np.rint(midi), prepend=-1) != 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--vocadito", type=Path, help="the folder of vocadito")
    parser.add_argument("--stems", type=Path, help="the folder of Bach10-mf0-synth")
    parser.add_argument(
        "--soundfont", type=Path, action="append", default=[], help="a General MIDI one, for fluidsynth"
    )
    parser.add_argument("--single-notes", type=Path, help="a folder of recorded notes, named like cello_As3.flac")
    parser.add_argument("--singers", type=int, default=0, help="how many synthetic voices to render")
    parser.add_argument("--model", help="default: the bundled one")
    parser.add_argument("--output", type=Path, default=RESULTS, help="where the results go, as JSON")
    options = parser.parse_args()
    entrants = transcribers(options.model)
    groups = defaultdict(list)
    for group, made in performances(options).items():
        for performance in progress(made, group):
            scores = {
                name: f1(performance.notes, find(performance.samples), group != STEMS)
                for name, find in entrants.items()
            }
            groups[group].append({"name": performance.name, "notes": len(performance.notes), **scores})
    if not groups:
        parser.error("there is nothing to score: name a data set or something to render")
    packages = {**versions(), "swift-f0": version("swift-f0")}
    write_stored(options.output, FORMAT_VERSION, {"seed": SEED, "versions": packages, "results": groups})
    print("| Material | Notes |", " | ".join(entrants), "|\n|---|---:|" + "---:|" * len(entrants))
    for group, rows in groups.items():
        means = (f"{np.mean([row[name] for row in rows]):.3f}" for name in entrants)
        print(f"| {group} | {sum(row['notes'] for row in rows)} |", " | ".join(means), "|")


if __name__ == "__main__":
    main()
