"""Turning the graph of a whole clip into a step with explicit state, which gives the same scores.

A tensor with a time axis becomes a *stream*: each call computes its next stretch. A layer that looks ahead can give its
results only late, so each stream has a delay, and streams that meet are first delayed alike.

The step serves many recordings at once. Their stretches lie end to end on the time axis, where a layer that works frame
by frame cannot tell them apart, and only the layers that mix time take them apart and give each its own state.
"""
