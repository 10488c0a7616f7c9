"""Choosing and opening a back end, which may build an engine on the way."""
