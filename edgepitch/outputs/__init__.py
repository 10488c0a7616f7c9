"""What tracking gives: the track, its notes, and its files of each format. A format is a line of ``FORMATS``."""
