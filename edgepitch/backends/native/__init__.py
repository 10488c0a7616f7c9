"""The C kernel, which runs combnet from samples to pitch. Its source is in ``native/``."""
