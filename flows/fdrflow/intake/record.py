"""The record step: one transaction gives every row that was read its place in the ledger."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from fdrflow.audiences import announce, raise_notices
from fdrflow.intake import warnings
from fdrflow.intake.checks import Checked
from fdrflow.intake.evidence import keep, metrics_seen, unused_sections
from fdrflow.intake.looks import record_looks
from fdrflow.intake.placing import Stored, place
from fdrflow.intake.pull import claim, rows_of
from fdrflow.intake.registering import Registrar
from fdrflow.intake.sorting import Sorted, sort_rows
from fdrflow.job import Job
from fdrflow.model.records import CopyStatus
from fdrflow.model.summary import Findings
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
    return Recorded(held=rows_of(pulls).distinct("family"))


def record(job: Job, pulls: Sequence[Pull], checked: Checked | None) -> Recorded:
    """Record a checked pull. The rows of families that could not be checked are read again."""
    if checked is None:
        return unrecorded(pulls)
    stamp = job.stamp()
    with job.ledger.write() as connection:
        units = intake.read_units(connection)
        claimed = claim(job.config, pulls, checked.table, units, checked.held, stamp)
        registrar = Registrar(connection, job, claimed.rows)
        found = sort_rows(connection, claimed, registrar, stamp)
        stored = _stored(connection, found, claimed.gone)
        placed = place(found, stored, claimed, stamp)
        intake.save_copies(connection, placed.copies, placed.outdated)
        # A family's rows are loaded and deleted together, so they should lie together.
        intake.save_copies(connection, found.lone.sorted_by("family"), ())
        intake.save_quarantine(connection, placed.quarantine)
        intake.save_revisions(connection, found.revisions + found.taken_back)
        registrations.save(connection, registrar.register_running(job, stamp), stamp.at)
        changed = (
            *stored.copies,
            *placed.copies,
            *placed.quarantine,
            *found.revisions,
            *found.taken_back,
        )
        stale = found.lone.distinct("experiment_key") | {row.experiment_key for row in changed}
        evidence.mark_stale(connection, stale | keep(connection, claimed, found.accepted, stamp))
        revised = [one for one in found.revisions if one.announced]
        on_units, causes = warnings.on_units(job.config, claimed)
        intake.save_units(connection, claimed.to_save(found.bad, causes), claimed.gone)
        for table, owed in (("quarantine", placed.quarantine), ("revisions", revised)):
            outbox.owe_warehouse(connection, table, (row.run_id for row in owed), stamp.at)
        announce(connection, job.config, stamp, [*placed.opened, *revised])
        raised = [
            *on_units,
            *record_looks(connection, job, claimed.rows, stamp),
            *filter(None, [unused_sections(job.config, metrics_seen(connection))]),
            *warnings.on_arrival(connection, job, placed, found.lone),
        ]
        raise_notices(connection, job.config, stamp, raised)
    standings = Counter(_COUNTED_AS[copy.status] for copy in found.valid.values())
    standings.update(map(_COUNTED_AS.__getitem__, found.lone.column("status")))
    rows = claimed.counts + found.counts + placed.counts + standings
    return Recorded(standings["waiting"], checked.held, read=rows.total(), rows=rows)


def _stored(connection: Connection, found: Sorted, gone: set[str]) -> Stored:
    """Load every copy and quarantine entry of the hypotheses that this read can affect."""
    units = gone | found.reread.keys()
    entries = intake.quarantine_of(connection, unit_ids=units)
    rows = *intake.copies_of_units(connection, units), *found.valid.values()
    touched = {row.hypothesis_id for row in rows}
    touched |= {entry.hypothesis_id for entry in (*found.bad, *entries.values())}
    entries |= intake.quarantine_of(connection, hypothesis_ids=touched | found.revised)
    return Stored(intake.copies_of_hypotheses(connection, touched), entries, touched)
