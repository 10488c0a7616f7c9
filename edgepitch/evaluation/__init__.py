"""Labelled data sets, and how accurate a tracker is on them."""
