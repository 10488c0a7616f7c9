"""The real-time factors that the ETRI paper gives for its two boards."""

from __future__ import annotations

from edgepitch.benchmarking.results import Published

SOURCE = (
    "Jeong et al., Efficient pitch-estimation network for edge devices, ETRI Journal 47, 2025 "
    "(its network in PyTorch at batch 128, JetPack 5.1.1, maximum power, clocks locked, other audio)"
)
_ROWS = (("etri", "gpu"), ("etri", "cpu"), ("pyin", "cpu"), ("dio", "cpu"))
_RTFS = {
    "agx-orin": (0.0074, 0.556, 0.0566, 0.0186),
    "orin-nx": (0.0143, 0.585, 0.0624, 0.0203),
}


def published_for(board: str | None) -> list[Published]:
    """The paper's figures for this kind of board, if it has any."""
    return [
        Published(name, processor, rtf, SOURCE) for (name, processor), rtf in zip(_ROWS, _RTFS.get(board or "", ()))
    ]
