"""Each drop-in beside its original: speed on one core, and accuracy on labelled recordings.

    pip install ".[all]" torchcrepe
    python benchmarks/drop_ins.py DATASET... [--every 12]

Writes results/drop-ins.json. torchcrepe counts as voiced from a periodicity of 0.21, as its README suggests.
"""

from __future__ import annotations

import argparse
import os
import sys
import time
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import torch

from edgepitch import compat
from edgepitch.audio import resample
from edgepitch.baselines import Contour
from edgepitch.errors import require
from edgepitch.evaluation.datasets import open_datasets
from edgepitch.evaluation.metrics import AccuracyCounts, align
from edgepitch.reporting.machine import processor_name
from edgepitch.stored import write_stored

FORMAT_VERSION = 1
RESULTS = Path(__file__).parent / "results" / "drop-ins.json"
RATE, HOP, FMIN, FMAX = 16_000, 160, 65, 1000


def contour(f0: np.ndarray, voiced: np.ndarray) -> Contour:
    return Contour(np.arange(len(f0)) * HOP / RATE, f0, voiced)


def pyin(librosa: Any, x: np.ndarray) -> Contour:
    return contour(*librosa.pyin(x, fmin=FMIN, fmax=FMAX, sr=RATE, frame_length=1024, hop_length=HOP, fill_na=None)[:2])


def dio_and_stonemask(pyworld: Any, x: np.ndarray) -> Contour:
    f0 = pyworld.stonemask(x, *pyworld.dio(x, RATE, FMIN, FMAX, frame_period=10), RATE)
    return contour(f0, f0 > 0)


def dio(pyworld: Any, x: np.ndarray) -> Contour:
    f0, _ = pyworld.dio(x, RATE, FMIN, FMAX, frame_period=10)
    return contour(f0, f0 > 0)


def harvest(pyworld: Any, x: np.ndarray) -> Contour:
    f0, _ = pyworld.harvest(x, RATE, FMIN, FMAX, frame_period=10)
    return contour(f0, f0 > 0)


def predict(torchcrepe: Any, x: np.ndarray) -> Contour:
    f0, periodicity = torchcrepe.predict(torch.tensor(x).float()[None], RATE, HOP, FMIN, FMAX, return_periodicity=True)
    return contour(f0[0].double().numpy(), periodicity[0].numpy() >= 0.21)


CALLS = {pyin: "librosa", dio: "pyworld", dio_and_stonemask: "pyworld", harvest: "pyworld", predict: "torchcrepe"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("datasets", nargs="+")
    parser.add_argument("--every", type=int, default=12, help="take every so many recordings, since CREPE is slow")
    options = parser.parse_args()
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    torch.set_num_threads(1)
    sys.modules["torchaudio"] = sys  # torchcrepe imports it only to read files
    truths = [recording.load() for recording in open_datasets(options.datasets)[:: options.every]]
    clips, results = [resample(truth.samples, truth.sample_rate, RATE).astype(float) for truth in truths], {}
    for call, name in CALLS.items():
        libraries = {"original": require(name, "baselines"), "drop_in": getattr(compat, name)}
        seconds, counts = dict.fromkeys(libraries, 0.0), {side: AccuracyCounts() for side in libraries}
        for library in libraries.values():
            call(library, clips[0][: RATE // 4])
        for truth, clip in zip(truths, clips):
            for side, library in libraries.items():
                start = time.perf_counter()
                found = call(library, clip)
                seconds[side] += time.perf_counter() - start
                counts[side].add(align(truth, found))
        f1s = {f"{side}_f1": round(count.accuracy().pitch_f1, 4) for side, count in counts.items()}
        results[call.__name__] = {"times_as_fast": round(seconds["original"] / seconds["drop_in"], 1), **f1s}
        print(call.__name__, results[call.__name__], flush=True)
    audio = {"recordings": len(clips), "seconds": round(sum(map(len, clips)) / RATE, 1)}
    write_stored(
        RESULTS, FORMAT_VERSION, {"created": str(date.today()), "processor": processor_name(), **audio, **results}
    )


if __name__ == "__main__":
    main()
