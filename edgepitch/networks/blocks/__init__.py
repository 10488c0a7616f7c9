"""Layers, losses and base classes that several networks share."""
