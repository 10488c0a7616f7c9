"""The networks themselves. A module here with a ``NETWORKS`` table needs no other registration."""
