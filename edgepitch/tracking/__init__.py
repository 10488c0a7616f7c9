"""From audio to a pitch track."""

from edgepitch.outputs.track import PitchTrack
from edgepitch.tracking.batch import PitchBatch
from edgepitch.tracking.group import StreamGroup
from edgepitch.tracking.listening import live
from edgepitch.tracking.many_files import track_files
from edgepitch.tracking.stream import PitchStream
from edgepitch.tracking.tracker import Tracker, track

__all__ = ["PitchBatch", "PitchStream", "PitchTrack", "StreamGroup", "Tracker", "live", "track", "track_files"]
