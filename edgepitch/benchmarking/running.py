"""The course of a benchmark: prepare, lock the clocks, build engines, measure each row, and restore the board."""

from __future__ import annotations

import contextlib
import datetime
import functools
import os
import platform
import tempfile
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Callable, Iterable, Sequence

import numpy as np

from edgepitch import jetson
from edgepitch.backends.backend import checked_count
from edgepitch.backends.cores import thread_count
from edgepitch.backends.ort.offline_cores import require_safe_onnxruntime
from edgepitch.backends.plans import load_plan
from edgepitch.backends.selection import GPU_BACKENDS
from edgepitch.baselines import FMAX, FMIN, RATE, Baseline, Contour, choose_baselines
from edgepitch.benchmarking import timing
from edgepitch.benchmarking.gpu_rows import GpuRows
from edgepitch.benchmarking.models import EAGER, NATIVE, ModelFile, model_files
from edgepitch.benchmarking.own_module import exported_from_a_module, in_pytorch
from edgepitch.benchmarking.published import published_for
from edgepitch.benchmarking.report import BenchReport
from edgepitch.benchmarking.results import EngineCheck, Result
from edgepitch.benchmarking.workload import DEFAULT_SECONDS, LONGEST_SECONDS, Clip, recorded_clips, synthetic_clips
from edgepitch.description import ModelDescription
from edgepitch.errors import EdgepitchError, EdgepitchWarning, unknown
from edgepitch.exporting import parse_precisions
from edgepitch.files import PathLike
from edgepitch.inference.profiles import DEFAULT_BATCH
from edgepitch.model_files.metadata import SHARE_KEY, read_metadata
from edgepitch.model_files.names import BUNDLED, PRECISIONS
from edgepitch.reporting.machine import processor_name, versions
from edgepitch.reporting.names import as_paths
from edgepitch.reporting.progress import progress
from edgepitch.tracking.tracker import Tracker, backend_of

IDLE_SECONDS = 1.0


class IncompleteBenchError(EdgepitchError):
    """None of the GPU's rows could be had. ``report`` holds the rest."""

    def __init__(self, message: str, report: BenchReport) -> None:
        super().__init__(message)
        self.report = report


def bench(
    *,
    device: str = "auto",
    models: PathLike | Iterable[PathLike] | None = None,
    audio: PathLike | None = None,
    seconds: float | None = None,
    baselines: str | Iterable[str] | None = None,
    precision: str | Sequence[str] | None = None,
    batch: int | None = None,
    threads: int | None = None,
    streams: int | None = None,
    gpu_backend: str | None = None,
    lock_clocks: bool = True,
    network: Any = None,
    checkpoint: PathLike | None = None,
) -> BenchReport:
    """Time models and the DSP baselines on the same audio files: the mean of five runs after a warm-up.

    Args:
        device: "auto", "cpu", "cuda", or this board's name, such as "orin-nx". A GPU's rows come beside the CPU's.
        models: Exports, folders of them, checkpoints or networks' names. By default, the bundled model.
        audio: A folder of recordings, with labels or without. By default, synthetic audio of known pitch.
        seconds: How much audio to use. By default 8 s of synthetic audio, or all of ``audio``.
        baselines: Any of "pyin", "dio", "swipe", "harvest" and "praat", or "none". By default, all.
        precision: Which of "fp32", "fp16" and "int8" to time. By default all on the CPU, and the last two on a GPU.
        batch: Frames in each call of a network. By default 128, or the plan's on a GPU.
        threads: CPU threads for the networks. By default, one for each core.
        streams: Also time each exported model on a group of this many live streams.
        gpu_backend: "tensorrt" (the default), "ort-cuda" or "ort-tensorrt".
        lock_clocks: On a Jetson, hold the fastest mode and clocks while measuring, and restore them afterwards.
        network, checkpoint: Your own module, as for ``export``, to time in PyTorch beside its export in ``models``.

    If none of the GPU's rows can be had, FP32 is tried there and the other rows are measured all the same. The
    ``EdgepitchError`` that follows holds them as its ``report``.
    """
    target = jetson.resolve_device(device)
    plan = load_plan(target.name) if target.gpu else None
    batch = batch if batch is not None else plan.batch if plan else DEFAULT_BATCH
    _check(target, seconds, threads, gpu_backend)
    if checkpoint is not None and network is None:
        raise EdgepitchError("--checkpoint holds the weights for --network. Add that, or give it with --model.")
    streams = None if streams is None else checked_count(streams)
    precisions = PRECISIONS if precision is None else parse_precisions(precision)
    available, missing = choose_baselines(baselines)
    with contextlib.ExitStack() as stack:
        if audio is None:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="edgepitch-bench-")))
            clips = synthetic_clips(folder, seconds or DEFAULT_SECONDS)
        else:
            clips = recorded_clips(audio, seconds)
        files = model_files(as_paths(models) or (plan.models if plan else [BUNDLED]), precisions)

        # Locking comes before all else that runs: it may bring cores online, and TensorRT chooses kernels by timing.
        clocks = None
        if target.board:
            clocks = stack.enter_context(jetson.locked_clocks()) if lock_clocks else jetson.current_clocks()
        require_safe_onnxruntime()  # every engine's check needs it too
        harness = _Harness(clips, batch, thread_count(threads), streams)
        own_rows = []
        if network is not None:
            export = exported_from_a_module(files)
            track = stack.enter_context(in_pytorch(network, checkpoint, export, harness.threads))
            own_rows.append(functools.partial(harness.module, track, export))
        gpu = None
        if plan:
            lowered = [each for each in plan.precisions if each != "fp32"]  # which stands in if they all fail
            on_gpu = (lowered or plan.precisions) if precision is None else precisions
            backend = gpu_backend or "tensorrt"
            gpu = GpuRows(files, on_gpu, backend=backend, device=target.name, batch=batch, streams=streams)
        rows = gpu.rows(harness.model) if gpu else []
        rows += [functools.partial(harness.model, file, file.backend) for file in files if file.backend != EAGER]
        rows += [functools.partial(harness.eager, file) for file in files if file.backend == EAGER]
        rows += own_rows
        rows += [functools.partial(harness.baseline, name, baseline) for name, baseline in available.items()]
        power = harness.watch_power(stack) if target.board else None
        results = [result for row in progress(rows, "Timing") if (result := row())]
        cores = thread_count()

    for result in results:
        if result.power and result.power.throttling:
            message = f"The board throttled during {result.name} ({'; '.join(result.power.throttling)})."
            warnings.warn(f"{message} Check its cooling and power supply.", EdgepitchWarning, stacklevel=2)
    report = BenchReport(
        results=results,
        missing={**missing, **(gpu.missing() if gpu else {})},
        published=published_for(target.board.device if target.board else None),
        device=target.name,
        hardware={
            "cpu": processor_name(),
            "cores": cores,
            "gpu": harness.gpu,
            "board": str(target.board) if target.board else None,
            "system": platform.platform(),
        },
        clocks={"summary": str(clocks), **asdict(clocks), "notes": list(clocks.notes)} if clocks else None,
        power=power,
        threads=harness.threads,
        batch=batch,
        audio={
            "source": "synthetic" if audio is None else os.fspath(audio),
            "files": len(clips),
            "labelled_files": sum(clip.recording is not None for clip in clips),
            "seconds": sum(clip.seconds for clip in clips),
        },
        baseline_range_hz=[FMIN, FMAX],
        versions=versions(),
        created=datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="seconds"),
    )
    if gpu and gpu.all_failed:
        raise IncompleteBenchError(f"{gpu.reasons()}\nTo measure without the GPU, use --device cpu.", report)
    if gpu:
        gpu.warn()
    return report


def _check(target: jetson.Device, seconds: float | None, threads: int | None, backend: str | None) -> None:
    """Refuse what is wrong before any export or build has taken its minutes."""
    thread_count(threads)
    if seconds is not None and not 0.1 <= seconds <= LONGEST_SECONDS:
        raise EdgepitchError(f"seconds is {seconds!r}. Give 0.1 to {LONGEST_SECONDS:g}, or leave it out.")
    if backend not in (None, *GPU_BACKENDS):
        raise unknown("GPU back end", backend, GPU_BACKENDS)
    if backend and not target.gpu:
        raise EdgepitchError(f"{backend} needs a GPU, and the device is the CPU. Add --device cuda.")


@dataclass
class _Harness:
    """What all rows share. Each model is loaded for its own row alone, so none holds memory or threads in another's."""

    clips: list[Clip]
    batch: int
    threads: int
    streams: int | None
    monitor: jetson.PowerMonitor | None = None
    gpu: str | None = None

    def watch_power(self, stack: contextlib.ExitStack) -> dict[str, Any]:
        self.monitor = stack.enter_context(jetson.PowerMonitor())
        if self.monitor.problem:
            warnings.warn(self.monitor.problem, EdgepitchWarning, stacklevel=3)
        return {"source": self.monitor.source, "idle_watts": self.monitor.idle(IDLE_SECONDS).watts}

    def model(self, file: ModelFile, backend: str, engine: EngineCheck | None = None) -> Result:
        on_gpu, count = backend in GPU_BACKENDS, None if backend == EAGER else self.streams
        with Tracker(file.path, backend, self.threads, batch=self.batch) as tracker:
            if on_gpu:
                self.gpu = tracker.hardware
            name = f"{file.name}.{backend}" if on_gpu else file.name
            return Result(
                name=name + tracker.hardware[len("cpu") :] if backend == NATIVE else name,
                processor="gpu" if on_gpu else "cpu",
                backend=tracker.backend,
                network=tracker.description.network,
                precision=tracker.description.precision,
                trained=tracker.description.weights.trained,
                engine=engine,
                int8_share=_int8_share(tracker),
                **timing.time_files(functools.partial(timing.with_model, tracker), self.clips, self.monitor),
                latency=None if backend == EAGER else timing.time_live(tracker, self.clips[0]),
                streams=timing.time_streams(tracker, self.clips[0], count, self.monitor) if count else None,
            )

    def eager(self, file: ModelFile) -> Result | None:
        try:
            return self.model(file, EAGER)
        except Exception as error:  # a board's own torch may be old or broken, which must not cost the other rows
            warnings.warn(f"Left out {file.name}, which PyTorch cannot run: {error}", EdgepitchWarning, stacklevel=3)
            return None

    def baseline(self, name: str, baseline: Baseline) -> Result:
        measured = self._time(lambda samples: baseline(samples, RATE), RATE)
        return Result(name=name, processor="cpu", backend=baseline.library, **measured)

    def module(self, track: Callable[[np.ndarray], Contour], export: ModelDescription) -> Result:
        measured, name = self._time(track, export.framing.sample_rate), export.network
        return Result(
            name=f"{name}.{EAGER}", processor="cpu", backend=EAGER, network=name, precision="fp32", **measured
        )

    def _time(self, track: Callable[[np.ndarray], Contour], rate: int) -> dict[str, Any]:
        return timing.time_files(functools.partial(timing.with_function, track, rate), self.clips, self.monitor)


def _int8_share(tracker: Tracker) -> float | None:
    """Of the file that ran, which on the CPU may not be the one that was named."""
    backend = backend_of(tracker)
    if tracker.description.precision != "int8":
        return None
    share = read_metadata(backend.runners[0].file_for(backend.path)).get(SHARE_KEY)
    return None if share is None else float(share)
