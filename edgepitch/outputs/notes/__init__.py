"""From a pitch track to notes."""

from edgepitch.outputs.notes.segmentation import Note, find_notes

__all__ = ["Note", "find_notes"]
