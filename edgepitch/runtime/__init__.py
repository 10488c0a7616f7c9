"""The back-end contract (``backend.py``), model files, and what runs a graph on the CPU and on the GPU."""
