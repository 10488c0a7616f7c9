"""What ``/metrics`` shows."""

from __future__ import annotations

import math

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from edgepitch.jetson import PowerMonitor

_DELAYS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 1)
_STREAMS = (1, 2, 4, 8, 16, 32, 64, 128)


class Metrics:
    """One server's figures. ``power`` is given on a board."""

    def __init__(self, power: PowerMonitor | None) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.clients = Gauge("edgepitch_clients", "Open WebSockets.", registry=registry)
        self.frames = Counter("edgepitch_frames", "Frames of live audio.", registry=registry)
        self.uploads = Counter("edgepitch_uploads", "Uploads that were tracked.", registry=registry)
        self.refusals = Counter("edgepitch_refusals", "Clients that were turned down.", ["reason"], registry=registry)
        delay = "From the earliest audio of a turn to its frames."
        self.delay = Histogram("edgepitch_delay_seconds", delay, buckets=_DELAYS, registry=registry)
        self.batch = Histogram("edgepitch_call_streams", "Streams in a call.", buckets=_STREAMS, registry=registry)
        if power and power.source:
            watts = Gauge("edgepitch_power_watts", "The module's draw.", registry=registry)
            watts.set_function(lambda: power.watts() or math.nan)
