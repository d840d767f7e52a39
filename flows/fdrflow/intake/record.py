"""The record step: one transaction gives every row that was read its place in the ledger."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from fdrflow.audiences import announce, raise_notices
from fdrflow.intake.check_step import Checked
from fdrflow.intake.evidence import keep, metrics_seen, unused_sections
from fdrflow.intake.looks import record_looks
from fdrflow.intake.placing import Placed, Stored, moved_away, place
from fdrflow.intake.pull import Claimed, Holdings, Portion, claim, distinct, unchecked_among
from fdrflow.intake.registering import Registrar
from fdrflow.intake.sorting import Sorted, sort_rows
from fdrflow.intake.warnings import Warnings
from fdrflow.job import Job
from fdrflow.model.records import Copy, CopyStatus, Notice, Quarantined, Revision, Stamp
from fdrflow.model.summary import Findings
from fdrflow.model.table import Table
from fdrflow.read.rows import Row
from fdrflow.read.units import Pull
from fdrstore.ledger import evidence, intake, outbox, registrations
from fdrstore.ledger.database import Connection

_COUNTED_AS: dict[str, str] = {
    CopyStatus.WAITING: "waiting",
    CopyStatus.CONTEXT: "context",
    CopyStatus.SPARE: "duplicate",
    CopyStatus.CONFLICT: "quarantined",
}


@dataclass(eq=False)
class Recorded(Findings):
    """Rows that are decided later in the run still count as `waiting` here."""

    accepted: int = 0
    """The waiting rows that the ledger holds; the rest could not be checked."""
    held: set[str] = field(default_factory=set)
    """The families to leave undecided."""


def unrecorded(pulls: Sequence[Pull]) -> Recorded:
    """Closing these rows' windows now would make them late when they are read again."""
    return Recorded(held=distinct(pulls, "family"))


def record(job: Job, pulls: Sequence[Pull], checked: Checked | None) -> Recorded:
    """Record a checked pull. The rows of families that could not be checked are read again."""
    if checked is None:
        return unrecorded(pulls)
    stamp = job.stamp()
    with job.ledger.write() as connection:
        units = intake.read_units(connection)
        claimed = claim(job.config, pulls, units, checked.unfinished, stamp)
        recording = _Recording(job, connection, claimed, stamp)
        for portion, rows in checked.portions():
            recording.add(portion, rows, checked.held)
        recording.finish()
    counts = recording.counts + recording.standings
    return Recorded(recording.standings["waiting"], checked.held, read=counts.total(), rows=counts)


class _Recording:
    def __init__(self, job: Job, connection: Connection, claimed: Claimed, stamp: Stamp) -> None:
        self._job, self._connection, self._claimed, self._stamp = job, connection, claimed, stamp
        self._holdings, self._warnings = Holdings(claimed), Warnings(connection, job, claimed)
        self._with_copies = sorted(intake.families_in_units(connection, claimed.changed))
        self._withdrawn: list[Copy] = []
        self._news: list[Quarantined | Revision] = []
        self._on_looks: list[Notice] = []
        self.standings: Counter[str] = Counter()
        """What became of the valid rows. `counts` has the others."""
        self.counts: Counter[str] = Counter()
        evidence.drop_running(connection, claimed.changed)

    def add(self, portion: Portion, read: Table[Row], held: set[str]) -> None:
        job, connection, claimed, stamp = self._job, self._connection, self._claimed, self._stamp
        ours = read.among("unit_id", [unit.unit_id for unit in claimed.units])
        unchecked = ours & unchecked_among(read, held)
        self.counts.update(duplicate=int((~ours).sum()), waiting=int(unchecked.sum()))
        rows = read[ours & ~unchecked]
        registrar = Registrar(connection, job, rows)
        found = sort_rows(connection, claimed, rows, registrar, stamp)
        placed = self._place(found, self._stored(portion, found), claimed)
        self._withdrawn += (copy for copy in placed.copies if copy.withdrawn)
        # A family's rows are loaded and deleted together, so they should lie together.
        intake.save_copies(connection, found.lone.sorted_by("family"), ())
        intake.save_revisions(connection, revisions := found.revisions + found.taken_back)
        registrations.save(connection, registrar.register_running(job, stamp), stamp.at)
        stale = found.lone.distinct("experiment_key") | {one.experiment_key for one in revisions}
        stale |= keep(connection, claimed, rows, found.accepted, stamp)
        evidence.mark_stale(connection, stale)
        revised = [one for one in found.revisions if one.announced]
        outbox.owe_warehouse(connection, "revisions", (one.run_id for one in revised), stamp.at)
        self._news += revised
        self._on_looks += record_looks(connection, job, rows, stamp)
        self._holdings.add(rows, found.bad)
        self._warnings.on_rows(rows)
        self._warnings.on_arrival(placed, found.lone)
        self.counts += found.counts + placed.counts
        self.standings.update(_COUNTED_AS[copy.status] for copy in found.valid.values())
        self.standings.update(map(_COUNTED_AS.__getitem__, found.lone.column("status")))

    def finish(self) -> None:
        config, connection, stamp = self._job.config, self._connection, self._stamp
        self._drop_moved()
        units = self._holdings.units(self._warnings.causes)
        intake.save_units(connection, units, self._claimed.gone)
        announce(connection, config, stamp, self._news)
        unused = filter(None, [unused_sections(config, metrics_seen(connection))])
        raise_notices(connection, config, stamp, [*self._on_looks, *unused, *self._warnings.all()])

    def _stored(self, portion: Portion, found: Sorted) -> Stored:
        """Load every copy and quarantine entry of the hypotheses that this portion can affect."""
        connection, units = self._connection, self._claimed.changed
        entries = intake.quarantine_of(connection, unit_ids=units).values()
        touched = {entry.hypothesis_id for entry in entries if portion.has(entry.family)}
        touched |= {entry.hypothesis_id for entry in found.bad}
        touched |= {copy.hypothesis_id for copy in found.valid.values()}
        families = list(filter(portion.has, self._with_copies))
        touched |= intake.hypotheses_in_units(connection, units, families)
        return self._of_hypotheses(touched, found.revised)

    def _of_hypotheses(self, touched: set[str], revised: set[str]) -> Stored:
        entries = intake.quarantine_of(self._connection, hypothesis_ids=touched | revised)
        return Stored(intake.copies_of_hypotheses(self._connection, touched), entries, touched)

    def _place(self, found: Sorted, stored: Stored, claimed: Claimed) -> Placed:
        connection, placed = self._connection, place(found, stored, claimed, self._stamp)
        intake.save_copies(connection, placed.copies, placed.outdated)
        intake.save_quarantine(connection, placed.quarantine)
        changed = *stored.copies, *placed.copies, *placed.quarantine
        evidence.mark_stale(connection, (row.experiment_key for row in changed))
        owed = (entry.run_id for entry in placed.quarantine)
        outbox.owe_warehouse(connection, "quarantine", owed, self._stamp.at)
        self._news += placed.opened
        return placed

    def _drop_moved(self) -> None:
        """A row that has moved to a family of another portion must not wait in both."""
        keys = (copy.experiment_key for copy in self._withdrawn)
        arrivals = intake.first_read(self._connection, self._stamp.run_id, keys)
        if moved := moved_away(self._withdrawn, arrivals):
            nothing_read = Claimed({one.unit_id: one for one in self._claimed.unread}, set())
            stored = self._of_hypotheses(moved, set())
            self._place(Sorted(Table(Row), arrivals), stored, nothing_read)
