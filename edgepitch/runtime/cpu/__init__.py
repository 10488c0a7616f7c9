"""Back ends and sessions that run a graph on the CPU."""
