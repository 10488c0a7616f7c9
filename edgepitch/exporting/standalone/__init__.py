"""Wrapping a finished graph of features to scores into one graph from audio to pitch, for many streams."""
