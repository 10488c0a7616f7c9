"""What the doctor found."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

Status = Literal["ok", "absent", "warning", "problem"]


@dataclass(frozen=True)
class Finding:
    """The outcome of one check, with the command that mends it."""

    name: str
    #: ``absent`` is something optional, and ``warning`` something that works but falls short.
    status: Status
    detail: str
    remedy: str | None = None


@dataclass(frozen=True)
class Diagnosis:
    """All the findings. Printing one gives the command's table."""

    findings: tuple[Finding, ...]

    @property
    def healthy(self) -> bool:
        """Whether no finding is a problem."""
        return all(finding.status != "problem" for finding in self.findings)

    def __str__(self) -> str:
        width = max((len(finding.name) for finding in self.findings), default=0)
        lines = []
        for finding in self.findings:
            lines.append(f"{finding.status:7}  {finding.name:{width}}  {finding.detail}")
            if finding.remedy:
                lines.append(f"{'':7}  {'':{width}}  {finding.remedy}")
        return "\n".join(lines)
