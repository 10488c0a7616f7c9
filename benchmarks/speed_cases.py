"""The measurements of speed.py. Rivals take turns within each round, and a ratio is the median over the rounds."""

from __future__ import annotations

import functools
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Callable, NamedTuple

import numpy as np
import soundfile

import edgepitch
from edgepitch.audio import audio_files, read_audio, resample
from edgepitch.baselines import BASELINES
from edgepitch.inference.stopwatch import Stopwatch
from edgepitch.synthesis import harmonic_tone
from edgepitch.tracking.options import Options
from edgepitch.tracking.recordings import track_recording
from edgepitch.tracking.tracker import backend_of

RATE = 16_000
CHUNK = RATE // 100
ROUNDS = 9
STREAMS = 128
#: Two periods of 31 Hz.
YIN_WINDOW = 1024
ETRI = Path(__file__).parents[1] / "export" / "etri.pt"
COMMAND = Path(sys.executable).with_name("edgepitch")


def clips(folder: Path, seconds: float) -> list[np.ndarray]:
    """The folder's first recordings, each up to 10 s long."""
    found: list[np.ndarray] = []
    for path in audio_files(folder):
        if sum(map(len, found)) >= seconds * RATE:
            break
        found.append(resample(*read_audio(path), RATE)[: 10 * RATE])
    return found


def looped(folder: Path, seconds: float) -> np.ndarray:
    return np.resize(np.concatenate(clips(folder, min(seconds, 60))), round(seconds * RATE))


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(rivals: dict[str, Callable[[], object]], audio_seconds: float, shares: dict | None = None) -> dict:
    """Each rival's speed, and how many times as fast the first is as each of the others.

    ``shares`` names any rival that does the work several times over, and how many.
    """
    seconds = np.array([[timed(work) for work in rivals.values()] for _ in range(1 + ROUNDS)])[1:]
    seconds /= [(shares or {}).get(name, 1) for name in rivals]
    ratios = dict(list(zip(rivals, (seconds / seconds[:, :1]).T))[1:])
    return {
        "audio_seconds": round(audio_seconds, 1),
        "rounds": ROUNDS,
        "times_real_time": dict(zip(rivals, np.round(audio_seconds / np.median(seconds, axis=0), 1).tolist())),
        "ratio_to": {name: round(np.median(each), 2) for name, each in ratios.items()},
        "ratio_range": {name: [round(each.min(), 2), round(each.max(), 2)] for name, each in ratios.items()},
    }


def files(folder: Path) -> dict:
    import parselmouth
    import pysptk
    from swift_f0 import SwiftF0

    audio = clips(folder, 60)
    trackers = {
        "edgepitch": edgepitch.Tracker(threads=1).track,
        "onnxruntime": edgepitch.Tracker(backend="cpu", threads=1).track,
        "swiftf0": SwiftF0(threads=1).detect,
        # Its default range, 75 to 600 Hz, is its fastest setting in common use.
        "praat": lambda clip, rate: parselmouth.Sound(clip.astype(float), rate).to_pitch_ac(0.01),
        "dio": BASELINES["dio"],
        "rapt": lambda clip, rate: pysptk.rapt(clip * np.float32(32768), rate, CHUNK, min=65, max=1000),
    }
    rivals = {name: lambda track=track: [track(clip, RATE) for clip in audio] for name, track in trackers.items()}
    return race(rivals, sum(map(len, audio)) / RATE)


def live(folder: Path) -> dict:
    import aubio
    from swift_f0 import SwiftF0

    chunks = looped(folder, 5).reshape(-1, CHUNK)
    ours, theirs = edgepitch.Tracker(threads=1).stream(RATE), SwiftF0(threads=1).stream()
    on_onnxruntime = edgepitch.Tracker(backend="cpu", threads=1).stream(RATE)
    yins = {method: aubio.pitch(method, YIN_WINDOW, CHUNK, RATE) for method in ("yinfast", "yinfft")}
    rivals = {
        "edgepitch": lambda: [ours.push(chunk) for chunk in chunks],
        "onnxruntime": lambda: [on_onnxruntime.push(chunk) for chunk in chunks],
        "swiftf0": lambda: [theirs.push(chunk, RATE) for chunk in chunks],
        **{method: lambda yin=yin: [yin(chunk) for chunk in chunks] for method, yin in yins.items()},
    }
    result = race(rivals, chunks.size / RATE)
    # Frames come in pairs, so only every other push does any work. These are the ones that do.
    working = []
    for chunk in np.tile(chunks, (10, 1)):
        start = time.perf_counter()
        if len(ours.push(chunk).time):
            working.append(time.perf_counter() - start)
    p50, p99 = np.round(1e6 * np.percentile(working, [50, 99])).tolist()
    # A real source leaves a pause between its chunks, in which the caches go cold.
    paced = {}
    for name, push in {"edgepitch": ours.push, **yins}.items():
        seconds = [time.sleep(0.01) or timed(functools.partial(push, chunk)) for chunk in chunks]
        paced[name] = round(1e6 * np.median(np.reshape(seconds, (-1, 2)).sum(axis=1)))
    figures = {"push_p50_us": p50, "push_p99_us": p99, "paced_us_per_20_ms": paced}
    return {**result, **figures, "latency_ms": round(1000 * ours.latency, 1)}


def streams(folder: Path) -> dict:
    """A second of each of many streams, beside a second of one stream of SwiftF0's, which has no groups."""
    from swift_f0 import SwiftF0

    chunks = looped(folder, STREAMS).reshape(STREAMS, -1, CHUNK).swapaxes(0, 1).copy()
    ours, theirs = edgepitch.Tracker(threads=1).streams(STREAMS, RATE), SwiftF0(threads=1).stream()
    rivals = {
        "edgepitch": lambda: [ours.push(rows) for rows in chunks],
        "swiftf0": lambda: [theirs.push(rows[0], RATE) for rows in chunks],
    }
    return {"streams": STREAMS, **race(rivals, 1, shares={"edgepitch": STREAMS})}


def stream_memory(folder: Path) -> dict:
    """The process's peak memory as a group grows, and as one runs on."""
    program = (
        "import sys, numpy, edgepitch; count, seconds = map(int, sys.argv[1:]); "
        f"group = edgepitch.Tracker(threads=1).streams(count, {RATE}); "
        f"chunks = numpy.random.default_rng(0).uniform(-1, 1, (count, {CHUNK})).astype('float32')\n"
        "for _ in range(100 * seconds): group.push(chunks)"
    )
    sizes = ((128, 1), (128, 20), (256, 1), (512, 1))
    return {
        f"{count} streams, {seconds} s": _whole_run(sys.executable, "-c", program, count, seconds)["peak_megabytes"]
        for count, seconds in sizes
    }


def refinement(folder: Path) -> dict:
    """What ``refine`` costs on the recordings, on a held note, where every frame is voiced, and live."""
    tracker, audio = edgepitch.Tracker(threads=1), looped(folder, 5)
    note = harmonic_tone(np.full(len(audio), 220.0), RATE, 0.2 / np.arange(1, 11))

    def live(refine: bool) -> None:
        stream = tracker.stream(RATE, refine=refine)
        for chunk in audio.reshape(-1, CHUNK):
            stream.push(chunk)

    works = {"recordings": functools.partial(tracker.track, audio, RATE), "live": live}
    works["held note"] = functools.partial(tracker.track, note, RATE)
    return {
        name: race({str(on): functools.partial(work, refine=on) for on in (False, True)}, 5)["ratio_to"]["True"]
        for name, work in works.items()
    }


def host(folder: Path) -> dict:
    from host_share import host_share

    return host_share(looped(folder, 8))


def two_cores(folder: Path) -> dict:
    """What a second thread gives a batch of recordings, and a group."""
    audio, chunks = clips(folder, 60), looped(folder, STREAMS).reshape(STREAMS, -1, CHUNK).swapaxes(0, 1).copy()
    trackers = {"two": edgepitch.Tracker(threads=2), "one": edgepitch.Tracker(threads=1)}
    batches = {name: functools.partial(tracker.batch, audio, RATE) for name, tracker in trackers.items()}
    groups = {name: tracker.streams(STREAMS, RATE) for name, tracker in trackers.items()}
    pushes = {name: lambda group=group: [group.push(rows) for rows in chunks] for name, group in groups.items()}
    return {"batch": race(batches, 1)["ratio_to"]["one"], "group": race(pushes, 1)["ratio_to"]["one"]}


def batch(folder: Path) -> dict:
    """``Tracker.batch`` beside a loop, on clips of a second."""
    audio, tracker = looped(folder, 64).reshape(-1, RATE), edgepitch.Tracker(threads=1)
    rivals = {"batch": lambda: tracker.batch(audio, RATE), "loop": lambda: [tracker.track(it, RATE) for it in audio]}
    return race(rivals, len(audio))


def etri(folder: Path) -> dict:
    audio = looped(folder, 10.23)
    with tempfile.TemporaryDirectory() as exported:
        model = edgepitch.export(ETRI, exported, precision="int8").paths["int8"]
        trackers = {"int8": edgepitch.Tracker(model, "cpu"), "pytorch": edgepitch.Tracker(ETRI, "pytorch")}
    rivals = {name: functools.partial(tracker.track, audio, RATE) for name, tracker in trackers.items()}
    return race(rivals, len(audio) / RATE)


def stages(folder: Path) -> dict:
    """Where the time goes, and the network's rate beside that of one large matrix product."""
    audio, tracker, watch = looped(folder, 300), edgepitch.Tracker(threads=1), Stopwatch()
    tracker.track(audio[:RATE], RATE)
    total = timed(lambda: track_recording(backend_of(tracker), audio, RATE, Options(), watch))
    network_rate = _bundled_macs_per_second() * len(audio) / RATE / watch.seconds["network"]
    square = np.ones((1024, 1024), np.float32)
    peak_rate = len(square) ** 3 / min(timed(lambda: square @ square) for _ in range(10))
    return {
        "shares": {stage: round(seconds / total, 3) for stage, seconds in watch.seconds.items()},
        "network_gmacs": round(network_rate / 1e9, 1),
        "matrix_product_gmacs": round(peak_rate / 1e9, 1),
    }


def _bundled_macs_per_second() -> int:
    from edgepitch.checkpoints import load_checkpoint
    from edgepitch.networks.cost import summarise

    return summarise(load_checkpoint(ETRI.with_name("combnet.pt"))).macs_per_second


def command(folder: Path) -> dict:
    """``edgepitch track`` from outside: time to its first row, and time and memory as the audio grows."""
    with tempfile.TemporaryDirectory() as scratch:
        path, minute = Path(scratch, "audio.wav"), looped(folder, 60)
        soundfile.write(path, minute[: 3 * RATE], RATE)
        result: dict = {"first_row_seconds": round(np.median([_first_row(path) for _ in range(7)]), 3)}
        for minutes in (6, 60):
            with soundfile.SoundFile(path, "w", RATE, 1) as file:
                for _ in range(minutes):
                    file.write(minute)
            result[f"{minutes}_minutes"] = _whole_run(COMMAND, "track", path, "-o", path.with_suffix(".csv"))
    return result


def _first_row(path: Path) -> float:
    start = time.perf_counter()
    with subprocess.Popen([COMMAND, "track", path], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        child.stdout.readline()
        child.stdout.readline()
        elapsed = time.perf_counter() - start
        child.stdout.read()
    return elapsed


def _whole_run(*command: object) -> dict:
    # Through a small process of its own, since a child's peak memory starts from its parent's.
    parent = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    parent += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    start = time.perf_counter()
    arguments = [sys.executable, "-c", parent, *map(str, command)]
    kilobytes = int(subprocess.check_output(arguments, stderr=subprocess.DEVNULL))
    return {"seconds": round(time.perf_counter() - start, 2), "peak_megabytes": round(kilobytes * 1024 / 1e6)}


class Case(NamedTuple):
    measure: Callable[[Path], dict]
    cores: int


CASES = {
    "files": Case(files, 1),
    "live": Case(live, 1),
    "streams": Case(streams, 1),
    "stream-memory": Case(stream_memory, 1),
    "refinement": Case(refinement, 1),
    "host-share": Case(host, 1),
    "two-cores": Case(two_cores, 2),
    "batch": Case(batch, 1),
    "etri": Case(etri, 1),
    "stages": Case(stages, 1),
    "command": Case(command, 1),
}
