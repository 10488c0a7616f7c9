"""Pitch networks in PyTorch. Importing the package itself needs no torch."""
