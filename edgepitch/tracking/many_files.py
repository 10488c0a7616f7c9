"""Tracking many files at once."""

from __future__ import annotations

import contextlib
import itertools
import os
import sys
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Iterable, Iterator

from edgepitch.audio import audio_files
from edgepitch.audio.sources import STANDARD_INPUT, rereadable
from edgepitch.backends.backend import Backend
from edgepitch.backends.cores import thread_count
from edgepitch.errors import EdgepitchError
from edgepitch.files import PathLike
from edgepitch.outputs.formats import STANDARD_OUTPUT, format_for, save_track
from edgepitch.reporting.progress import progress as progress_bar
from edgepitch.tracking.options import Options
from edgepitch.tracking.recordings import track_recording, track_together
from edgepitch.tracking.short_files import in_batches, read_if_short
from edgepitch.tracking.tracker import Tracker, backend_of, describe


@dataclass
class FilesReport:
    """What became of each input.

    Attributes:
        tracker: The model, back end and hardware that did the work.
        written: The output of each input that was tracked.
        skipped: The output of each input that an earlier run finished.
        failed: The reason for each input that has no new output.
    """

    tracker: str
    written: dict[Path, Path] = field(default_factory=dict)
    skipped: dict[Path, Path] = field(default_factory=dict)
    failed: dict[Path, str] = field(default_factory=dict)


def track_files(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    format: str | None = None,
    resume: bool = False,
    progress: bool = False,
    model: PathLike | None = None,
    backend: str = "auto",
    threads: int | None = None,
    **options: Any,
) -> FilesReport:
    """Track files and folders into a folder that mirrors them. A bad file is reported, and the others go on.

    Args:
        inputs: Recordings, and folders to search for them.
        output: The folder to write.
        format: As for ``PitchTrack.save``. ``None`` is CSV.
        resume: Skip each input whose output exists and is no older than it.
        progress: Show progress on standard error.
        model, backend: As for ``Tracker``.
        threads: The cores to use in all. ``None`` is every one that the process may use.
        options: As for ``Tracker.track``.
    """
    from concurrent.futures import ThreadPoolExecutor, as_completed

    format, settings, cores = format or "csv", Options(**options), thread_count(threads)
    given = [inputs] if isinstance(inputs, (str, os.PathLike)) else list(inputs)
    targets = mirror([Path(path) for path in given], Path(output), format_for(output, format).suffix)
    skipped = {source: target for source, target in targets.items() if resume and is_finished(source, target)}
    waiting = [source for source in targets if source not in skipped]
    workers = max(1, min(cores, len(waiting)))
    # Threads share one model, and one GPU. The decoders, the FFTs and the network all release the interpreter's lock.
    with Tracker(model, backend, cores // workers) as tracker, ThreadPoolExecutor(workers) as pool:
        settings.decoder(tracker.description)  # an impossible range is one error, not one for each file
        report = FilesReport(describe(tracker), skipped=skipped)
        opened, batches = backend_of(tracker), list(in_batches(waiting))
        if len(batches) < len(waiting) and not opened.joins_files():
            batches = [[source] for source in waiting]
        jobs = [pool.submit(_track_batch, opened, batch, targets, format, settings) for batch in batches]
        try:
            finishing = itertools.chain.from_iterable(job.result().items() for job in as_completed(jobs))
            errors = dict(next(finishing) for _ in (_shown(len(waiting)) if progress else waiting))
        finally:
            for job in jobs:
                job.cancel()
    for source in waiting:
        if (error := errors[source]) is None:
            report.written[source] = targets[source]
        else:
            report.failed[source] = str(error) if isinstance(error, EdgepitchError) else repr(error)
    return report


def _track_batch(
    backend: Backend, sources: list[Path], targets: dict[Path, Path], format: str, options: Options
) -> dict[Path, Exception | None]:
    """Track the short recordings together and any others in turn. Returns what, if anything, stopped each."""
    errors: dict[Path, Exception | None] = dict.fromkeys(sources)

    @contextlib.contextmanager
    def on_behalf_of(*concerned: Path) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            errors.update(dict.fromkeys(concerned, error))

    short, tracks = {}, []
    for source in sources:
        with on_behalf_of(source):
            if len(sources) > 1 and (audio := read_if_short(source, options.channel, backend)):
                short[source] = audio
            else:
                track_to(backend, source, targets[source], format, options)
    with on_behalf_of(*short):
        tracks = track_together(backend, list(short.values()), options) if short else []
    for source, track in zip(short, tracks):
        with on_behalf_of(source):
            save_track(track, targets[source], format, source, channel=options.channel)
    return errors


def track_to(backend: Backend, source: PathLike, target: PathLike, format: str | None, options: Options) -> None:
    """Track one recording into one file, or to standard output."""
    format_for(target, format)
    if STANDARD_INPUT not in (source, target):
        _refuse_to_overwrite([source], [target])
    with rereadable(source) as audio:  # a picture reads it a second time
        track = track_recording(backend, audio, None, options)
        save_track(track, target, format, audio, channel=options.channel)


def mirror(inputs: list[Path], output: Path, suffix: str) -> dict[Path, Path]:
    """A different output for each recording, placed as it lies below the folder that all the inputs share."""
    if Path(STANDARD_INPUT) in inputs:
        raise EdgepitchError("Standard input has no name to give its output. Track it by itself, with -o FILE.")
    if output == Path(STANDARD_OUTPUT):
        raise EdgepitchError("Standard output cannot hold a file for each input. Name a folder.")
    if output.exists() and not output.is_dir():
        raise EdgepitchError(f"{output} is a file, and these inputs need a folder for their outputs. Name a folder.")
    # A missing file among many is reported with the other failures. A missing folder would hide all its files.
    if missing := [path for path in inputs if not (os.path.lexists(path) or path.suffix)]:
        raise EdgepitchError(f"There is no file or folder {missing[0]}. Check its name.")
    found = {
        Path(os.path.abspath(file)): file
        for path in inputs
        for file in (audio_files(path) if path.is_dir() else [path])
    }
    if not found:
        places = ", ".join(map(str, inputs)) or "the inputs"
        raise EdgepitchError(f"There are no recordings in {places}. Name the files if their extensions are unusual.")
    root = os.path.commonpath([os.path.abspath(path if path.is_dir() else path.parent) for path in inputs])
    names = _distinct_names([path.relative_to(root) for path in found], suffix)
    targets = {source: output / name for source, name in zip(found.values(), names)}
    _refuse_to_overwrite(targets, targets.values())
    return targets


def _shown(total: int) -> Iterator[None]:
    """Count files off: with a bar on a terminal, and with a line for each tenth in a log."""
    for done in progress_bar(range(total), f"Tracking {total} files"):
        yield
        if not sys.stderr.isatty() and 10 * (done + 1) // total > 10 * done // total:
            print(f"{done + 1}/{total} files", file=sys.stderr)


def _distinct_names(paths: list[Path], suffix: str) -> Iterator[str]:
    """Recordings that share a stem keep their extensions. Case is no difference, as on many file systems."""
    stems = Counter(str(path.with_suffix("")).casefold() for path in paths)
    taken = set()
    for path in paths:
        stem = str(path.with_suffix(""))
        name = base = stem if stems[stem.casefold()] == 1 else str(path)
        copy = 1
        while name.casefold() in taken:
            copy += 1
            name = f"{base}.{copy}"
        taken.add(name.casefold())
        yield name + suffix


def _refuse_to_overwrite(sources: Iterable[PathLike], targets: Iterable[PathLike]) -> None:
    inputs = set(map(_identity, sources)) - {None}
    for target in targets:
        if _identity(target) in inputs:
            raise EdgepitchError(f"The output {target} is also an input, and would be lost. Choose another output.")


def _identity(path: PathLike) -> tuple[int, int] | None:
    """The same for every name and link of one file."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def is_finished(source: PathLike, target: PathLike) -> bool:
    """Outputs get their names only when complete, so one that exists is whole."""
    return os.path.isfile(source) and os.path.isfile(target) and os.path.getmtime(target) >= os.path.getmtime(source)
