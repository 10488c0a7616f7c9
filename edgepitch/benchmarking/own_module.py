"""A user's own PyTorch module, as the row that their export is to beat."""

from __future__ import annotations

import contextlib
from typing import Any, Callable, Iterator, Sequence

import numpy as np

from edgepitch.baselines import Contour
from edgepitch.benchmarking.models import ModelFile
from edgepitch.description import ModelDescription
from edgepitch.errors import EdgepitchError, require
from edgepitch.files import PathLike
from edgepitch.inference.decoding import Decoder
from edgepitch.model_files.metadata import read_description


def exported_from_a_module(files: Sequence[ModelFile]) -> ModelDescription:
    """The one export among these that a user's network made. It holds the spec."""
    descriptions = (read_description(file.path) for file in files if file.precision)
    found = {description.network: description for description in descriptions if description.spec}
    if len(found) != 1:
        raise EdgepitchError("--network needs the export that was made from it. Give that one with --model.")
    return next(iter(found.values()))


@contextlib.contextmanager
def in_pytorch(
    network: Any, checkpoint: PathLike | None, export: ModelDescription, threads: int
) -> Iterator[Callable[[np.ndarray], Contour]]:
    """A function from a whole recording at the model's rate to its contour, in one call on the CPU."""
    torch = require("torch", "export")
    from edgepitch.exporting.custom.importing import opened, scorer
    from edgepitch.exporting.custom.spec import load_spec

    spec, former_threads = load_spec(export.spec), torch.get_num_threads()
    with opened(checkpoint, network, None, spec) as box:
        description, score = scorer(box, spec)

        def contour(samples: np.ndarray) -> Contour:
            frequency, confidence = Decoder(description)(score(samples))
            time = np.arange(len(frequency)) * description.hop_seconds
            return Contour(time, frequency, confidence >= export.decoding.threshold)

        torch.set_num_threads(threads)
        try:
            yield contour
        finally:
            torch.set_num_threads(former_threads)
