"""What a batch has done."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from ase_adaptive.jobs.status import Status

# A summary names this many of the structures that are not ok. The database has them all.
NAMED = 10


@dataclass
class BatchSummary:
    """It covers the structures of this call and their isolated atoms, whether they were calculated now or before."""

    database: str
    counts: Counter[str] = field(default_factory=Counter)  # of rows, by status
    calculated: int = 0  # of those, by this call
    warned: int = 0  # rows with warnings
    failures: list[dict[str, str]] = field(default_factory=list)  # source, status and message of the first few
    cutoffs: list[float] = field(default_factory=list)  # in eV, of the whole database
    exported: int | None = None  # frames
    seconds: float = 0.0

    @property
    def total(self) -> int:
        return self.counts.total()

    @property
    def failed(self) -> int:
        """Rows whose status is not ok."""
        return self.total - self.counts[Status.OK.key]

    def __str__(self) -> str:
        statuses = ", ".join(f"{count} {status}" for status, count in self.counts.most_common())
        lines = [
            f"{self.database}: {statuses or 'no structures'}",
            f"{self.calculated} calculated in {clock(self.seconds)}, {self.total - self.calculated} done already",
        ]
        if self.warned:
            lines.append(f"{self.warned} with warnings")
        lines += [f"{row['source']}: {row['status']}. {first_line(row['message'])}" for row in self.failures]
        if self.failed > len(self.failures):
            lines.append(
                f"and {self.failed - len(self.failures)} more: ase db {self.database} 'status!=ok' -c +message"
            )
        if self.exported is not None:
            lines.append(f"{self.exported} exported")
        return "\n".join(lines)


def count_row(summary: BatchSummary, pairs: dict[str, Any], is_new: bool) -> None:
    summary.counts[pairs.get("status", "")] += 1
    summary.calculated += is_new
    summary.warned += bool(pairs.get("warnings"))
    if pairs.get("status") != Status.OK.key and len(summary.failures) < NAMED:
        summary.failures.append({key: pairs.get(key, "") for key in ("source", "status", "message")})


def clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def first_line(text: str) -> str:
    return text.partition("\n")[0]
