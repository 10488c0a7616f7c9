"""edgepitch's speed beside its peers', on real audio. Linux only, since each case is pinned to its cores.

    pip install ".[all]" swift-f0==0.3.0 aubio
    python benchmarks/speed.py RECORDINGS [CASE ...]

Writes results/speed.json and docs/images/speed.png. Run it on an idle machine.
"""

from __future__ import annotations

import argparse
import functools
import json
import os
import subprocess
import sys
from datetime import date
from importlib.metadata import version
from pathlib import Path

from speed_cases import CASES

from edgepitch.reporting.charts import chart, style_for_bars
from edgepitch.reporting.machine import processor_name, versions
from edgepitch.stored import write_stored

FORMAT_VERSION = 1
RESULTS = Path(__file__).parent / "results" / "speed.json"
CHART = Path(__file__).parents[1] / "docs" / "images" / "speed.png"
LABELS = {"onnxruntime": "ours, no kernel", "swiftf0": "SwiftF0", "praat": "Praat", "dio": "DIO", "rapt": "RAPT"}
#: Only the cases' own processes import these.
RUN_BY_CASES = ("onnxruntime", "torch", "swift-f0", "praat-parselmouth", "pysptk", "aubio")
#: INT8's lead over float depends on these. The last is ARM's dot product.
VECTOR_FLAGS = {"avx2", "avx512f", "avx_vnni", "avx512_vnni", "asimddp"}


def in_a_fresh_process(case: str, recordings: str) -> dict:
    """Pinned from its start, so that every library sizes its thread pool to the cores it has."""
    cores = sorted(os.sched_getaffinity(0))[: CASES[case].cores]
    command = [sys.executable, __file__, recordings, case, "--child"]
    printed = subprocess.check_output(command, preexec_fn=functools.partial(os.sched_setaffinity, 0, cores))
    return {"cores": len(cores), **json.loads(printed)}


def draw(cases: dict) -> None:
    with chart(CHART, 11, 2.6) as figure:
        titles = {"files": "Whole files", "live": "Live, 10 ms chunks", "streams": "Many live streams, in all"}
        for axes, (case, title) in zip(figure.subplots(1, 3), titles.items()):
            speeds = dict(sorted(cases[case]["times_real_time"].items(), key=lambda item: item[1]))
            colours = ["#1f6fb2" if name == "edgepitch" else "#b4bac1" for name in speeds]
            bars = axes.barh(
                [LABELS.get(name, name) for name in speeds], list(speeds.values()), color=colours, height=0.65
            )
            axes.bar_label(bars, [f"{speed:.{int(speed < 10)}f}×" for speed in speeds.values()], padding=3)
            axes.set(title=title, xlabel="times real time, one core", xlim=(0, 1.18 * max(speeds.values())))
            style_for_bars(axes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recordings", help="a folder of real speech or music, a minute or more in all")
    parser.add_argument("cases", nargs="*", help=f"only print these, of: {', '.join(CASES)}")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(CASES[options.cases[0]].measure(Path(options.recordings))))
        return
    cases = {}
    for case in options.cases or CASES:
        cases[case] = in_a_fresh_process(case, options.recordings)
        print(case, json.dumps(cases[case]), flush=True)
    if not options.cases:
        packages = {**versions(), **{name: version(name) for name in RUN_BY_CASES}}
        about = {"created": str(date.today()), "processor": processor_name(), "versions": packages}
        flags = sorted(VECTOR_FLAGS.intersection(Path("/proc/cpuinfo").read_text().split()))
        write_stored(RESULTS, FORMAT_VERSION, {**about, "vector_flags": flags, "cases": cases})
        draw(cases)


if __name__ == "__main__":
    main()
