"""How fast models run, beside the DSP baselines, on the CPU and on a board."""

from edgepitch.benchmarking.report import BenchReport
from edgepitch.benchmarking.running import bench

__all__ = ["BenchReport", "bench"]
