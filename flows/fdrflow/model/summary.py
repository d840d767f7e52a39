"""What a run did, for the terminal, the Prefect artifact and the ledger."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import Any, NamedTuple

from fdrflow.model.notices import OF_STANDINGS
from fdrflow.model.records import ROW_COUNTS, Notice
from fdrflow.model.wording import counted, for_markdown, moment, printable

_MOST_LISTED = 20


class CheckResult(NamedTuple):
    check: str
    success: bool
    rows: int
    unexpected: int


@dataclass(eq=False, kw_only=True)
class Findings:
    """What one step has to report. A run's summary is the sum of its steps'."""

    read: int = 0
    rows: Counter[str] = field(default_factory=Counter)
    """What became of the rows that were read, by the names in ROW_COUNTS."""
    verdicts: Counter[str] = field(default_factory=Counter)
    discoveries: int = 0
    batches: int = 0
    families: int = 0
    still_waiting: int = 0
    published: int = 0
    digests: int = 0
    events: int = 0
    warnings: list[Notice] = field(default_factory=list)
    checks: list[CheckResult] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def add(self, other: "Findings") -> None:
        for name in (member.name for member in fields(Findings)):
            ours, added = getattr(self, name), getattr(other, name)
            if isinstance(ours, Counter):
                ours.update(added)  # Adding counters would drop a negative count.
            else:
                setattr(self, name, ours + added)
        self.failures = list(dict.fromkeys(self.failures))
        self.remarks = list(dict.fromkeys(self.remarks))


@dataclass(eq=False)
class Summary(Findings):
    run_id: str
    as_of: datetime
    dry_run: bool

    @property
    def decisions(self) -> int:
        return self.verdicts.total()

    def to_dict(self) -> dict[str, Any]:
        return {
            "rows": {"read": self.read} | {name: self.rows[name] for name in ROW_COUNTS},
            "decisions": self.decisions,
            "discoveries": self.discoveries,
            "failures": self.failures,
            "checks": [check._asdict() for check in self.checks],
        }

    def failure_text(self) -> str:
        return f"{counted(len(self.failures), 'failure')}, first: {printable(self.failures[0])}"

    def as_text(self) -> str:
        lines = (f"  {label:<9} {text}" for label, text in self._lines(printable))
        return "\n".join([self._headline(), *lines])

    def as_markdown(self) -> str:
        lines = (f"| {label} | {text} |" for label, text in self._lines(for_markdown))
        checks = (
            f"| {for_markdown(result.check)} | {result.rows:,} | {result.unexpected:,} |"
            for result in self.checks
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
        lines = [
            ("Read", self._read() if self.read else "nothing new"),
            ("Decided", self._decided() if self.decisions else "nothing"),
        ]
        if self.decisions:
            lines.append(("Found", self._found()))
        where = "" if self.dry_run else "; see `fdrflow status`"
        to_fix = "see the digest above" if self.dry_run else "see `fdrflow quarantine`"
        warnings = sum(warning.kind not in OF_STANDINGS for warning in self.warnings)
        optional = [
            (
                "Waiting",
                self.still_waiting,
                f"{counted(self.still_waiting, 'experiment')} for a later run",
            ),
            ("To fix", self.rows["quarantined"], to_fix),
            ("Warnings", warnings, f"{warnings:,} new{where}"),
            (
                "Published",
                self.published,
                f"{counted(self.published, 'decision')} to the warehouse",
            ),
            ("Sent", self.digests, counted(self.digests, "digest")),
            ("Emitted", self.events, counted(self.events, "Prefect event")),
        ]
        lines += [(label, text) for label, count, text in optional if count]
        for label, texts in (("Note", self.remarks), ("FAILED", self.failures)):
            lines += [(label, escape(text)) for text in texts[:_MOST_LISTED]]
            if len(texts) > _MOST_LISTED:
                lines.append((label, f"and {len(texts) - _MOST_LISTED:,} more"))
        return lines

    def _read(self) -> str:
        """Leave out the rows that were decided or wait, as other lines count their experiments."""
        others = [name for name in ROW_COUNTS if name not in ("decided", "waiting")]
        fates = ", ".join(f"{self.rows[name]:,} {name}" for name in others if self.rows[name])
        return counted(self.read, "row") + (f", of which {fates}" if fates else "")

    def _decided(self) -> str:
        return (
            f"{counted(self.decisions, 'experiment')} in "
            f"{counted(self.batches, 'batch', 'batches')} of "
            f"{counted(self.families, 'family', 'families')}"
        )

    def _found(self) -> str:
        actions = ", ".join(
            f"{self.verdicts[verdict]:,} to {verdict.replace('_', ' ')}"
            for verdict in ("ship", "roll_back", "review")
            if verdict in self.verdicts
        )
        return actions or "nothing to act on"
