"""Training combnet on a CPU with the C kernel's layers, which is several times as fast as with PyTorch's."""
