"""Draw the training log of export/combnet.pt, for the model card."""

from __future__ import annotations

import json
from pathlib import Path

from edgepitch.reporting.charts import chart

LOG = Path(__file__).parent / "results" / "combnet-training.jsonl"
CHART = Path(__file__).parents[1] / "docs" / "images" / "combnet-training.png"


def main() -> None:
    rows = [json.loads(line) for line in LOG.read_text().splitlines()]
    steps = [row["step"] for row in rows]
    with chart(CHART, 8, 2.6) as figure:
        losses, accuracy = figure.subplots(1, 2)
        losses.plot(steps, [row["loss"] for row in rows], label="training")
        losses.plot(steps, [row["validation"]["loss"] for row in rows], label="validation")
        for key, label in (("rpa", "raw pitch accuracy"), ("pitch_f1", "pitch F1")):
            accuracy.plot(steps, [row["validation"][key] for row in rows], label=label)
        for axes, title in ((losses, "Loss"), (accuracy, "On held-out scenes")):
            axes.set(title=title, xlabel="step")
            axes.spines[["top", "right"]].set_visible(False)
            axes.legend(frameon=False)


if __name__ == "__main__":
    main()
