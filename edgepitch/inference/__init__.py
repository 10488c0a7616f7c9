"""From samples to pitch on any back end: framing, the pipeline, decoding and the frame grid."""
