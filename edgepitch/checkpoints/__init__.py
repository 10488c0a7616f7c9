"""Checkpoints: our own format, and the files of the published networks' authors."""

from edgepitch.errors import require

require("torch", "export")

from edgepitch.checkpoints.loading import load_checkpoint  # noqa: E402
from edgepitch.checkpoints.native import checkpoint_contents, save_checkpoint  # noqa: E402

__all__ = ["checkpoint_contents", "load_checkpoint", "save_checkpoint"]
