"""Jetson Linux (L4T) releases, and the JetPack and image that go with each."""

from __future__ import annotations

import os
import re
from typing import NamedTuple

from edgepitch.errors import EdgepitchError
from edgepitch.jetson.system import read, run_tool, system_path

RELEASE_FILE = "/etc/nv_tegra_release"

_JETPACKS = {
    "35.3.1": "5.1.1",
    "35.4.1": "5.1.2",
    "35.5.0": "5.1.3",
    "35.6.0": "5.1.4",
    "35.6.1": "5.1.5",
    "35.6.2": "5.1.5",
    "35.6.3": "5.1.5",
    "35.6.4": "5.1.6",
    "36.2.0": "6.0",
    "36.3.0": "6.0",
    "36.4.0": "6.1",
    "36.4.2": "6.1",
    "36.4.3": "6.2",
    "36.4.4": "6.2.1",
    "36.4.7": "6.2.1",
    "36.5.0": "6.2.2",
    "39.2.0": "7.2",
    "39.2.1": "7.2.1",
    "39.2.2": "7.2.2",
}
_JETPACK_MAJORS = {32: 4, 34: 5, 35: 5, 36: 6, 38: 7, 39: 7}


class Release(NamedTuple):
    """A version of Jetson Linux, such as 36.4.3."""

    major: int
    minor: int
    patch: int

    def __str__(self) -> str:
        return ".".join(map(str, self))

    @property
    def jetpack(self) -> str:
        """As exact as is known: ``6.2``, ``6.x`` or ``unknown``."""
        major = _JETPACK_MAJORS.get(self.major)
        return _JETPACKS.get(str(self), f"{major}.x" if major else "unknown")

    @property
    def image(self) -> str | None:
        """The tag of the image that runs on this release. Images do not carry from one of these to the next."""
        if self.major == 36 and self.minor < 4:
            return "jetpack6.0"
        return {35: "jetpack5", 36: "jetpack6", 39: "jetpack7"}.get(self.major)


def parse_release(text: str) -> Release | None:
    """Read the release file's first line, or a version such as ``36.4.3-20250107``."""
    found = re.search(r"R(\d{1,12}) .*?REVISION: (\d{1,12})(?:\.(\d{1,12}))?", text) or re.match(
        r"[rR]?(\d{1,12})\.(\d{1,12})(?:\.(\d{1,12}))?", text
    )
    return Release(*map(int, found.groups("0"))) if found else None


def installed_release() -> Release | None:
    """From ``EDGEPITCH_L4T``, the release file or dpkg, in that order."""
    stated = os.environ.get("EDGEPITCH_L4T")
    if not stated:
        return parse_release(read(system_path(RELEASE_FILE))) or parse_release(
            run_tool("dpkg-query", "--show", "--showformat=${Version}", "nvidia-l4t-core").output
        )
    release = parse_release(stated)
    if release is None:
        raise EdgepitchError(
            f"EDGEPITCH_L4T is {stated!r}. Set it to a Jetson Linux version such as 36.4.3, or unset it."
        )
    return release
