"""TensorRT on pycuda: building, verifying and caching engines, and running them."""
