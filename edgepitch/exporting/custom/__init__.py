"""A user's own network, as a PyTorch module or an ONNX file. What its spec leaves out is found by running it."""
