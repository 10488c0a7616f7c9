"""Pitch networks in PyTorch. Importing the package itself needs no torch."""

from edgepitch.networks.catalogue import NetworkSummary, models

__all__ = ["NetworkSummary", "models"]
