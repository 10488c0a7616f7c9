"""ONNX Runtime, on the CPU and on its two GPU providers."""
