"""Calibration, and the passes that turn an FP32 graph into FP16 or INT8 for TensorRT."""
