"""The check step: `check_rows` on each portion of a pull."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from fdrflow.intake.checks import SuiteFindings, check_rows
from fdrflow.intake.pull import is_unchecked, portions
from fdrflow.job import Job, release_memory
from fdrflow.model.reasons import Reason
from fdrflow.model.summary import CheckResult
from fdrflow.read.rows import Row
from fdrflow.read.units import Pull

_Faults = dict[int, tuple[tuple[str, ...], Reason | None]]
"""The reasons and the doubt of each row that has either, by its place in its portion."""


@dataclass(eq=False)
class Checked(SuiteFindings):
    faults: list[_Faults] = field(default_factory=list)
    unfinished: set[str] = field(default_factory=set)
    """The units that have rows of a family that is `held`."""

    def portions(self, pulls: Sequence[Pull]) -> Iterator[list[Row]]:
        """Yield every row that was read, each bad one with its `reasons`."""
        for rows, faults in zip(portions(pulls), self.faults, strict=True):
            for place, (reasons, doubt) in faults.items():
                rows[place].reasons, rows[place].doubt = reasons, doubt
            yield rows


def check(job: Job, pulls: Sequence[Pull]) -> Checked:
    checked, totals = Checked(), dict[str, CheckResult]()
    for rows in portions(pulls):
        for row in rows:
            row.reasons = ()  # An earlier attempt may have left its own.
        checked.add(found := check_rows(job.config, job.latest_completion, rows))
        if found.held:
            checked.held |= found.held
            checked.unfinished |= {row.unit_id for row in rows if is_unchecked(row, found.held)}
        checked.faults.append(
            {n: (row.reasons, row.doubt) for n, row in enumerate(rows) if row.reasons or row.doubt}
        )
        rows.clear()
        # Great Expectations leaves its frames in cycles.
        release_memory(sum(pulled.spool.sizes.total() for pulled in pulls))
    for name, success, count, unexpected in checked.checks:
        before = totals.get(name, CheckResult(name, True, 0, 0))
        totals[name] = CheckResult(
            name, before.success and success, before.rows + count, before.unexpected + unexpected
        )
    checked.checks = list(totals.values())
    return checked
