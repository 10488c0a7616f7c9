"""From audio to a pitch track."""

from edgepitch.tracking.corpus import track_files
from edgepitch.tracking.listening import live
from edgepitch.tracking.result import PitchTrack
from edgepitch.tracking.stream import PitchStream
from edgepitch.tracking.tracker import Tracker, track

__all__ = ["PitchStream", "PitchTrack", "Tracker", "live", "track", "track_files"]
