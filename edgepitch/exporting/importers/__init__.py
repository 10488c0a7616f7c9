"""The ways in: from a PyTorch network to the exporter's own graph."""
