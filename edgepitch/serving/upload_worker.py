"""The process that tracks uploads, so that neither their work nor a decoder's crash reaches the live clients.

Its one argument is a ``Tracker``'s arguments, as JSON. It reads a job on each line, and answers on a line.
"""

from __future__ import annotations

import functools
import json
import os
import signal
import sys
import warnings
from pathlib import Path
from typing import Any, Callable

from edgepitch.audio.formats.decoders import decode
from edgepitch.audio.sources import NamedCopy
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.serving.limits import RefusalError
from edgepitch.serving.queries import checked_hop
from edgepitch.tracking.many_files import track_to
from edgepitch.tracking.options import Options
from edgepitch.tracking.tracker import Tracker, backend_of

_NAME = "the upload"
#: The longest recording may be stereo at 96 kHz, with a frame every 5 ms. More of either shortens the limit.
_SAMPLES_PER_SECOND, _FINE_HOP = 192_000, 0.005
_NICENESS = 10


def _vet(source: str, options: Options, minutes: float) -> None:
    """Decoding is far quicker than tracking, and a header's word for the length cannot be taken."""
    with decode(source, _NAME, by_itself=True) as decoded:
        rate, frames = decoded.sample_rate, 0
        burden = max(1, rate * decoded.channels / _SAMPLES_PER_SECOND, _FINE_HOP / checked_hop(options, rate))
        longest = minutes / burden
        for block in decoded.blocks:
            frames += len(block)
            if frames > 60 * longest * rate:
                remedy = "Send it in parts, or raise --max-minutes."
                raise RefusalError("duration", 413, f"The upload lasts over {longest:.4g} minutes. {remedy}")


def _carry_out(job: dict[str, Any], tracker: Callable[[], Tracker]) -> dict[str, Any]:
    options, source = Options(**job["options"]), NamedCopy(Path(job["source"]), _NAME)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EdgepitchWarning)
        try:
            _vet(job["source"], options, job["minutes"])
            track_to(backend_of(tracker()), source, job["target"], job["format"], options)
        except EdgepitchError as error:
            refusal = RefusalError.of(error)
            return {"refusal": [refusal.reason, refusal.status, str(refusal)]}
    return {"warnings": list({str(each.message): 0 for each in caught if each.category is EdgepitchWarning})}


def main(arguments: dict[str, Any]) -> None:
    os.nice(_NICENESS)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the server decides what Ctrl-C ends
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # a library may print
    tracker = functools.lru_cache(maxsize=None)(functools.partial(Tracker, **arguments))
    for line in sys.stdin:
        print(json.dumps(_carry_out(json.loads(line), tracker)), file=answers, flush=True)


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
