"""Labelled data sets, and how accurate a tracker is on them."""

from edgepitch.evaluation.report import EvalReport
from edgepitch.evaluation.scoring import evaluate

__all__ = ["EvalReport", "evaluate"]
