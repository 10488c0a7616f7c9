"""Decoding audio files, and mending what libsndfile would misread."""
