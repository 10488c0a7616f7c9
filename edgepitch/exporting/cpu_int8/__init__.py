"""The passes that serve only ONNX Runtime's INT8 kernels on the CPU."""
