"""Running models and baselines side by side over labelled recordings."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import os
import warnings
from collections import defaultdict
from typing import Callable, Dict, Iterable, Optional, Sequence, Tuple

import numpy as np

from edgepitch.baselines import FMAX, FMIN, Contour, choose_baselines
from edgepitch.errors import EdgepitchError, EdgepitchWarning, require
from edgepitch.evaluation.datasets import PTDB_FIRST_LABEL, Recording, open_datasets
from edgepitch.evaluation.metrics import AccuracyCounts, align
from edgepitch.evaluation.noise import WHITE, Noise, mix
from edgepitch.evaluation.plausibility import verified
from edgepitch.evaluation.report import POOLED, EvalReport, Score, TrackerInfo
from edgepitch.evaluation.rooms import Rooms
from edgepitch.evaluation.splits import Split
from edgepitch.files import PathLike
from edgepitch.model_files.names import BUNDLED
from edgepitch.reporting.machine import versions
from edgepitch.reporting.names import as_paths, distinct_names, short_name
from edgepitch.reporting.progress import progress
from edgepitch.tracking import Tracker

_Track = Callable[[np.ndarray, int], Contour]
#: By data set, SNR, tracker and speaker.
_Tallies = Dict[Tuple[str, Optional[float], str, Optional[str]], AccuracyCounts]
_WIDEST_SNR = 200


def evaluate(
    datasets: PathLike | Iterable[PathLike],
    *,
    models: PathLike | Iterable[PathLike] | None = None,
    baselines: str | Iterable[str] | None = None,
    split: PathLike | None = None,
    snr: float | Iterable[float] | None = None,
    noise: PathLike | Iterable[PathLike] | None = None,
    rooms: PathLike | None = None,
    seed: int = 0,
    fmin: float | None = None,
    fmax: float | None = None,
    backend: str = "auto",
    threads: int | None = None,
    ptdb_first_label: float = PTDB_FIRST_LABEL,
) -> EvalReport:
    """Score models and the DSP baselines on folders of labelled audio, per set and pooled.

    Args:
        datasets: Folders in a published layout, or of audio with ``time,frequency`` files beside it.
        models: ONNX files or checkpoints. By default, the bundled model.
        baselines: Any of "pyin", "dio", "swipe", "harvest" and "praat", or "none". By default, all.
        split: A training run's folder, to score only the recordings that it held out for testing.
        snr: Ratios in dB at which to add noise, each scored by itself. Infinity adds none.
        noise: "white" (the default), "accompaniment", an audio file or a folder of them. Several sound together.
        rooms: A folder of impulse responses. Each recording is played in one of them before any noise is added.
        seed: Chooses the noise and the rooms.
        fmin, fmax: The range that every tracker searches, in Hz.
        backend, threads: As for ``Tracker``.
        ptdb_first_label: The time of PTDB-TUG's first label, in seconds.
    """
    require("mir_eval.melody", "eval")
    noises = as_paths(noise)
    ratios = _ratios(snr, bool(noises), seed)
    available, missing = choose_baselines(baselines)
    folders = as_paths(datasets)
    if not folders:
        raise EdgepitchError("There is no data set to score. Give at least one folder of labelled audio.")
    names = distinct_names({model: short_name(model) for model in as_paths(models) or [BUNDLED]})
    recordings = open_datasets(folders, ptdb_first_label=ptdb_first_label, verify=False)
    if split is not None:
        recordings = _test_part(recordings, split)
    noises = noises or [WHITE]
    source, room = Noise(noises, recordings, seed), None if rooms is None else Rooms(rooms, seed)
    lowest, highest = FMIN if fmin is None else fmin, FMAX if fmax is None else fmax
    with contextlib.ExitStack() as stack:
        trackers: dict[TrackerInfo, _Track] = {}
        for model, name in names.items():
            tracker = stack.enter_context(Tracker(model, backend, threads))
            weights = tracker.description.weights
            info = TrackerInfo(name, tracker.backend, weights.source, weights.trained)
            trackers[info] = functools.partial(_track, tracker, fmin=fmin, fmax=fmax)
        for name, baseline in available.items():
            trackers[TrackerInfo(name, baseline.library)] = functools.partial(baseline, fmin=lowest, fmax=highest)
        results, speakers = _score(trackers, verified(recordings), ratios, source, room)
    settings = {
        "datasets": folders,
        "split": None if split is None else os.fspath(split),
        "noise": None if ratios == [None] else " + ".join(noises),
        "rooms": None if rooms is None else os.fspath(rooms),
        "seed": seed,
        "fmin": fmin,
        "fmax": None if fmax == math.inf else fmax,
        "baseline_range_hz": [lowest, FMAX if highest == math.inf else highest],
        "ptdb_first_label": ptdb_first_label,
    }
    return EvalReport(results, list(trackers), missing, settings, versions(), speakers or None)


def _ratios(snr: float | Iterable[float] | None, noisy: bool, seed: int) -> list[float | None]:
    """The distinct ratios, with None for clean audio."""
    given = [] if snr is None else snr if isinstance(snr, Iterable) else [snr]
    ratios = [None if ratio == math.inf else float(ratio) for ratio in given]
    if not all(ratio is None or abs(ratio) <= _WIDEST_SNR for ratio in ratios):
        raise EdgepitchError(f"An SNR lies within ±{_WIDEST_SNR} dB, or is inf for no noise. Try --snr 10.")
    if noisy and not ratios:
        raise EdgepitchError("Noise needs a level. Add an SNR in dB, such as --snr 10.")
    if seed < 0:
        raise EdgepitchError("The seed cannot be negative. Give 0 or more.")
    return list(dict.fromkeys(ratios)) or [None]


def _test_part(recordings: list[Recording], run: PathLike) -> list[Recording]:
    split = Split.load(run)
    held_out = {dataset: names for dataset, names in split.parts["test"].items() if names}
    chosen = split.select(recordings, "test")
    if not chosen:
        raise EdgepitchError(
            f"None of these recordings is in the test part of {run}, which draws on {', '.join(held_out) or 'no set'}. "
            "Give the folders that it was trained on, under the same names, or leave out --split."
        )
    for dataset in dict.fromkeys(recording.dataset for recording in recordings):
        wanted, found = len(held_out.get(dataset, ())), sum(recording.dataset == dataset for recording in chosen)
        if not wanted:
            warnings.warn(f"Left out {dataset}: {run} has no test part for it.", EdgepitchWarning, stacklevel=3)
        elif found < wanted:
            message = f"Only {found} of the {wanted} test recordings of {dataset} were found."
            warnings.warn(message, EdgepitchWarning, stacklevel=3)
    return chosen


def _track(tracker: Tracker, samples: np.ndarray, rate: int, *, fmin: float | None, fmax: float | None) -> Contour:
    track = tracker.track(samples, rate, fmin=fmin, fmax=fmax)
    return Contour(track.time, track.frequency, track.voiced)


def _score(
    trackers: dict[TrackerInfo, _Track],
    recordings: Sequence[Recording],
    ratios: list[float | None],
    source: Noise,
    room: Rooms | None,
) -> tuple[list[Score], list[Score]]:
    """The scores of each set and of their pool, and those of each speaker."""
    per_set: _Tallies = defaultdict(AccuracyCounts)
    pooled: _Tallies = defaultdict(AccuracyCounts)
    per_speaker: _Tallies = defaultdict(AccuracyCounts)
    for recording in progress(recordings, "Scoring"):
        truth = recording.load()
        if room:
            truth = dataclasses.replace(truth, samples=room.play(recording, truth))
        noise = source.draw(recording, truth) if ratios != [None] else truth.samples
        for ratio in ratios:
            samples = truth.samples if ratio is None else mix(truth.samples, noise, ratio)
            for info, track in trackers.items():
                tallies = [per_set[recording.dataset, ratio, info.name, None], pooled[POOLED, ratio, info.name, None]]
                if recording.by_speaker:
                    tallies.append(per_speaker[recording.dataset, ratio, info.name, recording.group])
                tallies[0].add(align(truth, track(samples, truth.sample_rate)), *tallies[1:])
    return [*_scores(per_set), *_scores(pooled)], _scores(per_speaker)


def _scores(tallies: _Tallies) -> list[Score]:
    return [
        Score(
            name=name,
            dataset=dataset,
            snr=ratio,
            recordings=tally.recordings,
            seconds=tally.seconds,
            speaker=speaker,
            **dataclasses.asdict(tally.accuracy()),
        )
        for (dataset, ratio, name, speaker), tally in tallies.items()
    ]
