"""What running a user's network showed, as lines for the export's report."""

from __future__ import annotations

import math
from typing import Iterator

from edgepitch.description import ModelDescription
from edgepitch.exporting.custom.context import FoundContext
from edgepitch.exporting.custom.head import Head
from edgepitch.exporting.custom.spec import Spec
from edgepitch.exporting.custom.wiring import Wiring


def form_findings(wiring: Wiring, head: Head, description: ModelDescription, spec: Spec) -> Iterator[str]:
    """Its outputs and its timing."""
    bins, decoding = description.bins, description.decoding
    if head.kind == "hertz":
        yield f"pitch: in hertz, from output {head.pitch.output}"
    else:
        span = f"{bins.count} bins from {bins.first_hz:.1f} to {bins.hz(bins.count - 1):.1f} Hz"
        yield f"pitch: {span} in output {head.pitch.output}; {decoding.activation}, radius {decoding.radius}"
    if head.confidence or head.kind != "hertz":
        rule = f"output {head.confidence.output}" if head.confidence else f"the scores' {decoding.confidence}"
        rule = f"against the {spec.unvoiced_bin} bin" if head.unvoiced else rule
        yield f"confidence: {rule}, voiced from {decoding.threshold:g}"
    else:
        yield "confidence: none, so every frame above 0 Hz is voiced"
    if wiring.offset and spec.offset is None:
        yield f"offset: {wiring.offset} samples, half of its unpadded window"
    yield f"look-ahead: {1000 * description.look_ahead:.0f} ms"


def state_findings(description: ModelDescription) -> Iterator[str]:
    """For a network that streams."""
    context, values = description.context, sum(map(math.prod, description.state))
    calls = "one frame in each call" if context.single else f"in steps of {context.multiple} frames"
    yield f"streaming: exact, with {values:,} values of state" + f", {calls}" * (context.single or context.multiple > 1)


def context_findings(description: ModelDescription, found: FoundContext, obstacle: str | None) -> Iterator[str]:
    """For one that has no state. ``obstacle`` is what keeps it from streaming."""
    context = description.context
    sides = f"{context.past} frames before and {context.future} after"
    sides += f", in steps of {context.multiple}" * (context.multiple > 1)
    if found.cost is None:
        yield f"context: {sides if context.past or context.future else 'none'}"
    else:
        cents, flips = (
            found.cost.error_cents,
            f"voicing flips in {found.cost.voicing_flips} of {found.cost.frames} frames",
        )
        moved = (
            f"scores move by {found.cost.score_error:.2%}"
            if cents is None
            else f"pitch moves by {cents:.1f} cents (p98)"
        )
        yield f"context: {'as the spec says' if found.bounded else 'unbounded'}, cut to {sides}"
        yield f"cost of that, against the whole clip at once: {moved}, and {flips}"
    if obstacle:
        yield f"streaming: it cannot carry a state, since {obstacle}"
        yield (
            f"cost of that, live: each frame comes {1000 * description.look_ahead:.0f} ms late, and takes the time of "
            f"{context.longest_call(1)} frames of a file"
        )
