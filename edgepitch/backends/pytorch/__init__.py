"""Eager PyTorch on the CPU: the reference that exports are checked and timed against."""
