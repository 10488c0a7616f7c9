"""Every network's CPU speed at each precision, and its accuracy where there are trained weights.

    python benchmarks/networks.py data/FDA data/MIR-1K --checkpoint tiny.pth --checkpoint mdb-stem-synth.pth

Writes results/networks.json, and the measured table and the plot of docs/models.md.
"""

from __future__ import annotations

import argparse
import datetime
import functools
import json
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any, Dict

import numpy as np
import soundfile

import edgepitch
from edgepitch.backends.cores import thread_count
from edgepitch.baselines import Contour
from edgepitch.benchmarking import timing
from edgepitch.benchmarking.workload import Clip
from edgepitch.checkpoints import load_checkpoint
from edgepitch.evaluation.datasets import open_dataset
from edgepitch.evaluation.metrics import align, raw_pitch_accuracy
from edgepitch.exporting.checks.parity import Reference
from edgepitch.exporting.core.sample_audio import full_scale_glide
from edgepitch.exporting.pipeline import fp32_graph
from edgepitch.exporting.precision_search import FORMS, PrecisionSearch
from edgepitch.files import replacing
from edgepitch.networks import NetworkSummary
from edgepitch.networks.base import Network
from edgepitch.networks.cost import summarise
from edgepitch.reporting.charts import chart
from edgepitch.reporting.columns import counted, figure, significant
from edgepitch.reporting.machine import processor_name, versions
from edgepitch.stored import write_stored
from edgepitch.synthesis import LabelledAudio, varied_audio

ROOT = Path(__file__).resolve().parents[1]
FORMAT_VERSION = 1
SCORED_PRECISIONS = ("fp32", "int8")
#: A timed run covers about this much arithmetic, so heavy networks get little audio and smaller batches.
MACS_PER_RUN = 2e10
FEWEST_FRAMES, MOST_FRAMES = 8, 1024
PLOT = "images/networks.png"
TABLE = re.compile(r"(?<=<!-- measured -->\n).*?(?=<!-- end -->)", re.DOTALL)

#: One set of weights: its size, ``rtf`` by precision, and ``rpa`` by precision and data set.
Row = Dict[str, Any]


def excerpt(folder: Path, seconds: float) -> list[LabelledAudio]:
    """Whole recordings from all over a set, in a fixed order, until they last this long."""
    recordings, chosen = open_dataset(folder), []
    for index in np.random.default_rng(0).permutation(len(recordings)):
        chosen.append(recordings[index].load())
        if sum(audio.duration for audio in chosen) >= seconds:
            break
    return chosen


class Unchecked(Reference):
    """Accepts the first and fastest graph, since untrained weights have no accuracy to protect."""

    def __init__(self) -> None:
        pass

    def compare(self, *_: Any) -> tuple:
        return ()


def quick_export(network: Network, folder: Path) -> dict[str, Path]:
    """The graphs that ``export`` gives the CPU, without the checks that take minutes for a heavy network."""
    framing = network.description.framing
    audio = full_scale_glide(FEWEST_FRAMES * framing.stride, framing.sample_rate, 200, 300)
    search = PrecisionSearch(fp32_graph(network), Unchecked(), audio)
    paths = {precision: folder / f"{precision}.onnx" for precision in FORMS}
    for precision, path in paths.items():
        path.write_bytes(search.convert(precision, FORMS[precision][-1]).model.SerializeToString())
    return paths


def timed_clip(summary: NetworkSummary, frames: int, folder: Path) -> Clip:
    """Audio that gives exactly this many frames."""
    rate, path = summary.sample_rate, folder / "timed.wav"
    samples = varied_audio(MOST_FRAMES * summary.hop, rate, seed=0).samples[: round(frames * summary.hop * rate) - 1]
    soundfile.write(path, samples, rate)
    return Clip(path, len(samples) / rate, None)


def accuracy(tracker: edgepitch.Tracker, recordings: list[LabelledAudio]) -> float | None:
    tracks = (tracker.track(audio.samples, audio.sample_rate) for audio in recordings)
    contours = (Contour(track.time, track.frequency, track.voiced) for track in tracks)
    return raw_pitch_accuracy(list(map(align, recordings, contours)))


def measure(checkpoint: str | Path, network: Network, sets: dict[str, list[LabelledAudio]], folder: Path) -> Row:
    summary, weights = summarise(network), network.description.weights
    frames = int(np.clip(MACS_PER_RUN / summary.macs_per_frame, FEWEST_FRAMES, MOST_FRAMES))
    paths = edgepitch.export(checkpoint, folder).paths if weights.trained else quick_export(network, folder)
    clip = timed_clip(summary, frames, folder)
    rtf, rpa, float_layers = {}, {}, {}
    for precision in FORMS:
        with edgepitch.Tracker(paths[precision], "cpu") as tracker:
            rtf[precision] = timing.time_files(functools.partial(timing.with_model, tracker), [clip], None)["rtf"]
            float_layers[precision] = tracker.description.float_layers
            if weights.trained and precision in SCORED_PRECISIONS:
                rpa[precision] = {name: accuracy(tracker, recordings) for name, recordings in sets.items()}
    return {
        "name": summary.name,
        "checkpoint": Path(checkpoint).name if weights.trained else None,
        "weights": weights.source,
        "parameters": summary.parameters,
        "macs_per_second": summary.macs_per_second,
        "timed_frames": frames,
        "rtf": rtf,
        "float_layers": float_layers,
        "rpa": rpa,
    }


def measure_all(names: list[str], checkpoints: list[Path], sets: dict[str, list[LabelledAudio]]) -> list[Row]:
    """A row for each checkpoint, and one of untrained weights for each network that has none at its full size."""
    loaded: dict[str | Path, Network] = {path: load_checkpoint(path) for path in checkpoints}
    rows = []
    for name in names:
        cases = {path: network for path, network in loaded.items() if network.description.network == name}
        untrained = load_checkpoint(name)
        if all(summarise(network).parameters < summarise(untrained).parameters for network in cases.values()):
            cases[name] = untrained
        for checkpoint, network in cases.items():
            with tempfile.TemporaryDirectory() as folder:
                rows.append(measure(checkpoint, network, sets, Path(folder)))
            print(rows[-1], flush=True)
    return rows


def table(report: dict[str, Any]) -> str:
    sets = report["scored_seconds"]
    lines = [["Network", "Weights", *(f"RTF {name.upper()}" for name in FORMS), *(f"RPA {name}" for name in sets)]]
    lines.append(["---", "---", *["---:"] * (len(FORMS) + len(sets))])
    for row in report["results"]:
        scores = (" / ".join(figure(by_set[name], ".1f", 100) for by_set in row["rpa"].values()) for name in sets)
        weights = f"`{row['checkpoint']}`" if row["checkpoint"] else "untrained"
        lines.append([f"`{row['name']}`", weights, *map(significant, row["rtf"].values()), *scores])
    scored = ", ".join(f"{seconds:.0f} s of {name}" for name, seconds in sets.items())
    note = (
        f"Measured on {report['cpu']} with {counted(report['threads'], 'thread')} and ONNX Runtime "
        f"{report['versions']['onnxruntime']}.\nRPA is in percent at 50 cents, as FP32 / INT8, on {scored}."
    )
    cells = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    return f"\n{cells}\n{note}\n\n![Accuracy against cost]({PLOT})\n\n"


def plot(report: dict[str, Any], path: Path) -> None:
    scored = [row for row in report["results"] if row["rpa"]]
    with chart(path, 7, 4) as page:
        axes = page.subplots()
        for index, row in enumerate(scored):
            rtf = [row["rtf"][precision] for precision in SCORED_PRECISIONS]
            rpa = [100 * np.mean(list(row["rpa"][precision].values())) for precision in SCORED_PRECISIONS]
            label = f"{row['name']} ({row['checkpoint']})"
            axes.plot(rtf, rpa, "o-", color=f"C{index}", markerfacecolor="white")
            axes.plot(rtf[1], rpa[1], "o", color=f"C{index}", label=label)
        axes.set_xscale("log")
        axes.set_xlabel(f"RTF on {report['cpu']}, {counted(report['threads'], 'thread')}")
        axes.set_ylabel("RPA at 50 cents, %, mean of the sets")
        axes.set_title(f"Accuracy against cost on {', '.join(report['scored_seconds'])}", loc="left", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92")
        axes.legend(title="filled: INT8, hollow: FP32", frameon=False, fontsize=8, title_fontsize=8)


def main() -> None:
    offered = [summary.name for summary in edgepitch.models()]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("datasets", nargs="+", type=Path, help="folders of labelled audio")
    parser.add_argument("--checkpoint", action="append", default=[], type=Path, help="weights besides export/*.pt")
    parser.add_argument("--network", action="append", choices=offered, help="measure only these; keep the other rows")
    parser.add_argument("--seconds", type=float, default=60, help="how much of each set to score (default 60)")
    parser.add_argument("--output", type=Path, default=ROOT, help="the folder that holds docs/ and benchmarks/")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*untrained", edgepitch.EdgepitchWarning)

    sets = {folder.resolve().name: excerpt(folder, options.seconds) for folder in options.datasets}
    checkpoints = [*sorted((ROOT / "export").glob("*.pt")), *options.checkpoint]
    names, results = options.network or offered, options.output / "benchmarks" / "results" / "networks.json"
    stored = json.loads(results.read_text())["results"] if results.exists() else []
    rows = [row for row in stored if row["name"] not in names] + measure_all(names, checkpoints, sets)
    report = {
        "results": sorted(rows, key=lambda row: row["macs_per_second"]),
        "scored_seconds": {name: sum(audio.duration for audio in chosen) for name, chosen in sets.items()},
        "cpu": processor_name(),
        "threads": thread_count(),
        "versions": versions(),
        "created": datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="seconds"),
    }
    write_stored(results, FORMAT_VERSION, report)
    page = (ROOT / "docs" / "models.md").read_text(encoding="utf-8")
    with replacing(options.output / "docs" / "models.md") as temporary:
        temporary.write_text(TABLE.sub(lambda _: table(report), page), encoding="utf-8")
    plot(report, options.output / "docs" / PLOT)


if __name__ == "__main__":
    main()
