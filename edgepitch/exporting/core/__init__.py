"""The graph that passes rewrite, and the means to run it."""
