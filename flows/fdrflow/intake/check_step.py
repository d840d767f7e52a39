"""The check step: `check_rows` on each portion of a pull."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from fdrflow.intake.checks import check_rows
from fdrflow.intake.pull import Portion, portions, unchecked_among
from fdrflow.job import Job, release_memory
from fdrflow.model.reasons import Reason
from fdrflow.model.summary import CheckResult, Findings
from fdrflow.model.table import Table
from fdrflow.read.rows import Row
from fdrflow.read.units import Pull


@dataclass(frozen=True)
class Faults:
    """What the checks left on each row of one portion."""

    reasons: list[tuple[str, ...]]
    doubts: list[Reason | None]

    def applied_to(self, rows: Table[Row]) -> Table[Row]:
        return rows.replace(reasons=self.reasons, doubt=self.doubts)


@dataclass(eq=False)
class Checked(Findings):
    faults: list[tuple[Portion, Faults]] = field(default_factory=list)
    held: set[str] = field(default_factory=set)
    """The families whose rows could not be checked."""
    unfinished: set[str] = field(default_factory=set)
    """The units that have such rows."""

    def portions(self) -> Iterator[tuple[Portion, Table[Row]]]:
        """Yield every row that was read, each bad one with its `reasons`."""
        return ((portion, faults.applied_to(portion.rows())) for portion, faults in self.faults)

    def table(self) -> Table[Row]:
        return Table.joined(Row, (rows for _, rows in self.portions()))


def check(job: Job, pulls: Sequence[Pull]) -> Checked:
    checked, totals = Checked(), dict[str, CheckResult]()
    for portion in portions(pulls):
        table = portion.rows()
        rows = list(table)
        found = check_rows(job.config, job.latest_completion, rows)
        checked.add(found)
        checked.held |= found.held
        faults = Faults([row.reasons for row in rows], [row.doubt for row in rows])
        checked.faults.append((portion, faults))
        if found.held:
            table = faults.applied_to(table)
            checked.unfinished |= table[unchecked_among(table, found.held)].distinct("unit_id")
        release_memory(len(rows))
    for name, success, count, unexpected in checked.checks:
        before = totals.get(name, CheckResult(name, True, 0, 0))
        totals[name] = CheckResult(
            name, before.success and success, before.rows + count, before.unexpected + unexpected
        )
    checked.checks = list(totals.values())
    return checked
