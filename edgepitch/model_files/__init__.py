"""Exported models as files: what they are called, and what they say about themselves. Nothing here needs onnx."""
