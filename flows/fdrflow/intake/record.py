"""The record step: one transaction gives every row that was read its place in the ledger."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import attrgetter

from fdrflow.audiences import announce, raise_notices
from fdrflow.intake import warnings
from fdrflow.intake.checks import Checked
from fdrflow.intake.claims import claim
from fdrflow.intake.copies import choose
from fdrflow.intake.evidence import keep, metrics_seen, unused_sections
from fdrflow.intake.placing import Stored, place
from fdrflow.intake.pull import Pull, rows_of
from fdrflow.intake.registering import Registrar
from fdrflow.intake.sorting import Sorted, copy_of, sort_units
from fdrflow.job import Job
from fdrflow.model.names import experiment_key
from fdrflow.model.records import CopyStatus, Stamp
from fdrflow.model.summary import Findings
from fdrstore.bulk import ROWS_HELD, pieces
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
    return Recorded(held={row.family for row in rows_of(pulls)})


def record(job: Job, pulls: Sequence[Pull], checked: Checked | None) -> Recorded:
    """Record a checked pull. The rows of families that could not be checked are read again."""
    if checked is None:
        return unrecorded(pulls)
    stamp = job.stamp()
    with job.ledger.write() as connection:
        claimed = claim(job.config, pulls, intake.read_units(connection), checked.held, stamp)
        registrar = Registrar(connection, job, [row for unit in claimed.units for row in unit.rows])
        found = sort_units(connection, claimed.units, checked.held, registrar, stamp)
        stored = _stored(connection, found, claimed.gone)
        placed = place(found, stored, claimed, stamp)
        intake.save_copies(connection, placed.copies, placed.outdated)
        accompanied = _save_lone(connection, found, stamp)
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
        lone = [row for rows in found.lone.values() for row in rows]
        stale = keep(connection, claimed, checked.held, stamp) | {
            row.experiment_key for row in changed
        }
        evidence.mark_stale(connection, stale | {experiment_key(row.experiment_id) for row in lone})
        revised = [one for one in found.revisions if one.announced]
        on_units = [warnings.of_unit(job.config, unit) for unit in claimed.units]
        causes = {
            unit.unit_id: one.causes for unit, one in zip(claimed.units, on_units, strict=True)
        }
        intake.save_units(connection, claimed.to_save(found.bad, causes), claimed.gone)
        for table, owed in (("quarantine", placed.quarantine), ("revisions", revised)):
            outbox.owe_warehouse(connection, table, (row.run_id for row in owed), stamp.at)
        announce(connection, job.config, stamp, [*placed.opened, *revised])
        raised = [
            *(notice for one in on_units for notice in one.notices),
            *filter(None, [unused_sections(job.config, metrics_seen(connection))]),
            *warnings.on_arrival(connection, job, placed, lone, accompanied),
        ]
        raise_notices(connection, job.config, stamp, raised)
    standings = Counter(_COUNTED_AS[copy.status] for copy in found.valid.values())
    standings.update("waiting" if row.role == "primary" else "context" for row in lone)
    rows = claimed.counts + found.counts + placed.counts + standings
    return Recorded(standings["waiting"], checked.held, read=rows.total(), rows=rows)


def _save_lone(connection: Connection, found: Sorted, stamp: Stamp) -> set[str]:
    """Save a piece at a time. Return the keys of the experiments that have other rows too."""
    accompanied = set()
    for unit, rows in found.lone.items():
        # A family's rows are loaded and deleted together, so they should lie together.
        for some in pieces(sorted(rows, key=attrgetter("family")), ROWS_HELD):
            copies = [copy_of(unit, row, stamp) for row in some]
            for copy in copies:
                choose(copy)
            intake.save_copies(connection, copies, ())
            accompanied |= intake.with_company(connection, [one.experiment_key for one in copies])
    return accompanied


def _stored(connection: Connection, found: Sorted, gone: set[str]) -> Stored:
    """Load every copy and quarantine entry of the hypotheses that this read can affect."""
    units = gone | found.reread.keys()
    entries = intake.quarantine_of(connection, unit_ids=units)
    rows = *intake.copies_of_units(connection, units), *found.valid.values()
    touched = {row.hypothesis_id for row in rows}
    touched |= {entry.hypothesis_id for entry in (*found.bad, *entries.values())}
    entries |= intake.quarantine_of(connection, hypothesis_ids=touched | found.revised)
    return Stored(intake.copies_of_hypotheses(connection, touched), entries, touched)
