"""Draw the training logs of export/combnet.pt, for the model card."""

from __future__ import annotations

import json
from pathlib import Path

from edgepitch.reporting.charts import chart

LOGS = sorted((Path(__file__).parent / "results").glob("combnet-training-*.jsonl"))
CHART = Path(__file__).parents[1] / "docs" / "images" / "combnet-training.png"


def main() -> None:
    with chart(CHART, 8, 2.6) as figure:
        losses, accuracy = figure.subplots(1, 2)
        done = 0
        for log in LOGS:  # each stage has scenes of its own, so their curves are not joined
            rows = [json.loads(line) for line in log.read_text().splitlines()]
            rows = [row for row in rows if row["step"]]  # the loss at step 0 is of one batch
            steps, hidden = [done + row["step"] / 1000 for row in rows], "_" * bool(done)
            losses.plot(steps, [row["loss"] for row in rows], "C0", label=f"{hidden}training")
            losses.plot(steps, [row["validation"]["loss"] for row in rows], "C1", label=f"{hidden}validation")
            for key, colour, label in (("rpa", "C0", "raw pitch accuracy"), ("pitch_f1", "C1", "pitch F1")):
                accuracy.plot(steps, [row["validation"][key] for row in rows], colour, label=hidden + label)
            done = steps[-1]
        for axes, title in ((losses, "Loss"), (accuracy, "On held-out scenes")):
            axes.set(title=title, xlabel="thousands of steps")
            axes.margins(y=0.18)  # room for the legend
            axes.spines[["top", "right"]].set_visible(False)
            axes.legend(frameon=False, fontsize="small", ncols=2, loc="upper right")


if __name__ == "__main__":
    main()
