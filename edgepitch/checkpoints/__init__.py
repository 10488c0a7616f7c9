"""Checkpoints: our own format, the files of the published networks' authors, and whatever a training script saved."""

from edgepitch.errors import require

require("torch", "export")

from edgepitch.checkpoints.loading import load_checkpoint  # noqa: E402
from edgepitch.checkpoints.native import checkpoint_contents, save_checkpoint  # noqa: E402
from edgepitch.checkpoints.weights import LoadedWeights, load_weights  # noqa: E402

__all__ = ["LoadedWeights", "checkpoint_contents", "load_checkpoint", "load_weights", "save_checkpoint"]
