"""Where a pitch track leaves: files of each format, standard output and the tuner."""

from edgepitch.outputs.formats import FORMATS, format_for, save_track, standard_output

__all__ = ["FORMATS", "format_for", "save_track", "standard_output"]
