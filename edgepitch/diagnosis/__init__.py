"""What this machine has, what it lacks, and the command that mends it.

Nothing here imports numpy or any other dependency at the top, since that may be the very thing that is broken.
"""

from __future__ import annotations

from edgepitch import jetson
from edgepitch.diagnosis import hardware, software
from edgepitch.diagnosis.findings import Diagnosis, Finding
from edgepitch.errors import EdgepitchError

__all__ = ["Diagnosis", "Finding", "doctor"]


def doctor(*, restore_clocks: bool = False) -> Diagnosis:
    """Examine the packages, the bundled model, the GPU and, on a Jetson, the board.

    It changes nothing, unless ``restore_clocks`` asks it to undo the locking of a run that was killed.
    """
    if restore_clocks:
        jetson.current_clocks()
    findings = [software.installation()]
    try:
        board = jetson.identify()
    except EdgepitchError as error:
        board = None
        findings.append(Finding("board", "problem", str(error)))
    required = [*software.required_packages(), software.onnx_runtime(board)]
    findings += required
    if Diagnosis(tuple(required)).healthy:
        findings += [software.tracking(), software.kernel()]
    findings += [software.cache(), *software.extras(), *hardware.gpu(board)]
    if board:
        findings += hardware.jetson_board(board)
    return Diagnosis(tuple(findings))
