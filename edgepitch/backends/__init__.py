"""What runs a model. Each runtime has a folder here, and a line in ``selection.RUNTIMES``."""
