"""Running a serialised TensorRT engine on CUDA streams."""
