"""What a run did, for the terminal, the Prefect artifact and the ledger."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from fdrflow.domain.escaping import for_markdown, printable
from fdrflow.domain.wording import counted, moment
from fdrstore.warehouse.layout import ROW_COUNTS

_MOST_LISTED = 20


@dataclass
class Summary:
    run_id: str
    as_of: datetime
    dry_run: bool
    read: int = 0
    rows: Counter[str] = field(default_factory=Counter)
    verdicts: dict[str, int] = field(default_factory=dict)
    batches: int = 0
    families: int = 0
    still_waiting: int = 0
    warnings: int = 0
    published: int = 0
    digests: int = 0
    checks: list[dict[str, Any]] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    @property
    def decisions(self) -> int:
        return sum(self.verdicts.values())

    @property
    def discoveries(self) -> int:
        return self.decisions - self.verdicts.get("inconclusive", 0)

    def to_dict(self) -> dict[str, Any]:
        return {
            "rows": {"read": self.read} | {name: self.rows[name] for name in ROW_COUNTS},
            "decisions": self.decisions,
            "discoveries": self.discoveries,
            "failures": self.failures,
            "checks": self.checks,
        }

    def as_text(self) -> str:
        lines = (f"  {label:<9} {text}" for label, text in self._lines(printable))
        return "\n".join([self._headline(), *lines])

    def as_markdown(self) -> str:
        lines = (f"| {label} | {text} |" for label, text in self._lines(for_markdown))
        checks = (
            f"| {for_markdown(one['check'])} | {one['rows']:,} | {one['unexpected']:,} |"
            for one in self.checks
        )
        table = (
            ["", "| Check | Rows | Unexpected |", "|---|--:|--:|", *checks] if self.checks else []
        )
        return "\n".join([f"# {self._headline()}", "", "| | |", "|---|---|", *lines, *table])

    def _headline(self) -> str:
        ending = f", with {counted(len(self.failures), 'failure')}" if self.failures else ""
        if self.dry_run:
            return f"Dry run as of {moment(self.as_of)}{ending}. Nothing was written or sent."
        return f"Run as of {moment(self.as_of)}{ending}"

    def _lines(self, escape: Callable[[str], str]) -> list[tuple[str, str]]:
        fates = ", ".join(f"{self.rows[name]:,} {name}" for name in ROW_COUNTS if self.rows[name])
        lines = [
            ("Read", f"{counted(self.read, 'row')}: {fates}" if self.read else "nothing new"),
            ("Decided", self._decided() if self.decisions else "nothing"),
        ]
        if self.decisions:
            lines.append(("Found", self._found()))
        optional = [
            (
                "Waiting",
                self.still_waiting,
                f"{counted(self.still_waiting, 'row')} for a later run",
            ),
            ("To fix", self.rows["quarantined"], "see `fdrflow quarantine`"),
            ("Warnings", self.warnings, f"{self.warnings:,} new; see `fdrflow status`"),
            (
                "Published",
                self.published,
                f"{counted(self.published, 'decision')} to the warehouse",
            ),
            ("Sent", self.digests, counted(self.digests, "digest")),
        ]
        lines += [(label, text) for label, count, text in optional if count]
        for label, texts in (("Note", self.remarks), ("FAILED", self.failures)):
            lines += [(label, escape(text)) for text in texts[:_MOST_LISTED]]
            if len(texts) > _MOST_LISTED:
                lines.append((label, f"and {len(texts) - _MOST_LISTED:,} more"))
        return lines

    def _decided(self) -> str:
        return (
            f"{counted(self.decisions, 'hypothesis', 'hypotheses')} in "
            f"{counted(self.batches, 'batch', 'batches')} of "
            f"{counted(self.families, 'family', 'families')}"
        )

    def _found(self) -> str:
        actions = ", ".join(
            f"{self.verdicts[verdict]:,} to {verdict.replace('_', ' ')}"
            for verdict in ("ship", "roll_back", "review")
            if verdict in self.verdicts
        )
        total = counted(self.discoveries, "discovery", "discoveries")
        return f"{total}: {actions}" if actions else total
