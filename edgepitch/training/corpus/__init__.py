"""Recordings made ready to learn from: labelled or resynthesised once, and cached."""
