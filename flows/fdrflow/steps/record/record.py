"""The intake step: one transaction gives every row that was read its place in the ledger."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import sqlalchemy as sa

from fdrflow.reading.rows import Row
from fdrflow.steps.job import Job
from fdrflow.steps.notify.audiences import announce
from fdrflow.steps.pull import Marker, Pull, UnitRead
from fdrflow.steps.record import flags
from fdrflow.steps.record.quarantine import Quarantine, entries_for
from fdrflow.steps.record.revisions import adds_nothing, renamed, results_used, revision
from fdrflow.steps.record.settle import (
    content,
    is_older,
    is_superseded,
    measurement,
    settle,
    worth_keeping,
)
from fdrstore.bulk import Record
from fdrstore.identifiers import derive_id
from fdrstore.ledger import intake, outbox, runs
from fdrstore.ledger.intake import CONFLICT, CONTEXT, SPARE, WAITING

_COUNTED_AS = {WAITING: "waiting", CONTEXT: "context", SPARE: "duplicate", CONFLICT: "quarantined"}


@dataclass(eq=False)
class Recorded:
    rows: Counter[str] = field(default_factory=Counter)
    """What became of the rows. Those that are decided later in the run are still `waiting`."""
    accepted: int = 0
    """The waiting rows that the ledger holds; the rest could not be checked."""


def record(job: Job, pulled: Pull, held: Collection[str]) -> Recorded:
    """Record a checked pull. The rows of `held` families are left to be read again."""
    with job.ledger.write() as connection:
        return _Intake(job, connection, held).run(pulled)


class _Intake:
    def __init__(self, job: Job, connection: sa.Connection, held: Collection[str]) -> None:
        self._job = job
        self._connection = connection
        self._held = held
        self._stamp = job.stamp()
        self._counts: Counter[str] = Counter()
        self._revised: list[Record] = []
        self._valid: dict[str, Record] = {}
        self._bad: list[Record] = []
        self._whole: set[str] = set()
        self._reread: dict[str, set[str]] = {}
        self._watched: dict[str, Collection[str]] = {}
        self._unread: dict[str, Marker] = {}

    def run(self, pulled: Pull) -> Recorded:
        units = self._claim(pulled)
        old = intake.copies_of_units(self._connection, self._whole | self._reread.keys())
        known = {copy["copy_id"] for copy in old}
        arrivals = [copy for copy_id, copy in self._valid.items() if copy_id not in known]
        quarantine = self._settle(old, arrivals)

        revisions = intake.add_revisions(self._connection, self._revised)
        self._counts.update(revision=len(revisions), duplicate=len(self._revised) - len(revisions))
        statuses = Counter(_COUNTED_AS[copy["status"]] for copy in self._valid.values())
        intake.save_quarantine(self._connection, list(quarantine.changed.values()))
        raised = [
            *flags.raise_flags(self._job, self._connection, units, arrivals, quarantine.opened),
            *flags.reversals(self._connection, revisions),
        ]
        notices = runs.add_notices(self._connection, (flag | self._stamp for flag in raised))

        for table, changed in (
            ("quarantine", quarantine.changed.values()),
            ("revisions", revisions),
        ):
            run_ids = (row["run_id"] for row in changed)
            outbox.owe_warehouse(self._connection, table, run_ids, self._stamp["seen_at"])
        news = [*quarantine.opened, *revisions, *notices]
        announce(self._connection, self._job.config, self._stamp, news)
        return Recorded(self._counts + statuses, statuses["waiting"])

    def _claim(self, pulled: Pull) -> list[UnitRead]:
        """Sort and return the units that no other run has taken meanwhile; save their markers."""
        stored = intake.read_units(self._connection)
        markers = {unit_id: unit["marker"] for unit_id, unit in stored.items()}
        sources = {source.name for source in self._job.config.sources}
        gone = {
            unit_id for unit_id, marker in pulled.gone.items() if markers.get(unit_id) == marker
        }
        gone |= {unit_id for unit_id, unit in stored.items() if unit["source"] not in sources}
        claimed, saved = [], []
        for unit in pulled.units:
            if markers.get(unit.unit_id) != unit.previous:
                self._counts["duplicate"] += len(unit.rows)
                continue
            if any(self._is_held(row) for row in unit.rows):
                unit.marker, unit.whole = {"unfinished": self._stamp["commit_id"]}, False
                unit.watched = ()
            if unit.read is not None:
                self._sort(unit)
                claimed.append(unit)
            saved.append(self._unit_record(unit, stored.get(unit.unit_id)))
        intake.save_units(self._connection, saved, gone)
        self._whole = gone | {unit.unit_id for unit in claimed if unit.whole}
        self._watched = {unit.unit_id: unit.watched for unit in claimed}
        self._unread = {key: markers[key] for key in markers.keys() - gone - self._reread.keys()}
        return claimed

    def _unit_record(self, unit: UnitRead, stored: Record | None) -> Record:
        if stored and unit.read is None:
            return stored | {"marker": unit.marker}
        times = [row.completed_at for row in unit.rows if not row.reasons]
        return {
            "unit_id": unit.unit_id,
            "source": unit.source,
            "marker": unit.marker,
            "running": sum(row.running for row in unit.rows),
            "newest": max(filter(None, [*times, (stored or {}).get("newest")]), default=None),
        }

    def _is_held(self, row: Row) -> bool:
        return row.family in self._held and row.is_result and not row.reasons

    def _sort(self, unit: UnitRead) -> None:
        """Count the rows that need no place, and set the others aside by kind."""
        rows = [row for row in unit.rows if not self._is_held(row)]
        results = [row for row in rows if row.is_result]
        running = sum(row.running for row in rows)
        controls = len(rows) - len(results) - running
        self._counts.update(waiting=len(unit.rows) - len(rows), running=running, context=controls)
        self._reread[unit.unit_id] = {row.hypothesis_id for row in rows}
        decided = results_used(self._connection, results)
        if unit.previous is not None:
            new = [row for row in results if not (row.reasons or row.hypothesis_id in decided)]
            decided |= renamed(self._connection, new, self._reread[unit.unit_id])
        bad = []
        for row in results:
            used = decided.get(row.hypothesis_id)
            if used and adds_nothing(row, used):
                self._counts["duplicate"] += 1
            elif row.reasons:
                bad.append(row)
            elif used:
                self._revised.append(revision(row, used) | self._stamp)
            else:
                self._add_copy(unit, row)
        entries = entries_for(unit, bad)
        self._bad += [entry | {"decided": entry["hypothesis_id"] in decided} for entry in entries]
        if entries:
            # One entry stands for the same bad row in several files, so each file lists its own.
            places = {entry["quarantine_id"]: entry["position"] for entry in entries}
            unit.marker = unit.marker | {"label": entries[0]["source"], "bad": places}

    def _add_copy(self, unit: UnitRead, row: Row) -> None:
        copy = row.to_record()
        copy_id = derive_id(unit.unit_id, row.hypothesis_id, content(copy), row.version, row.team)
        if copy_id in self._valid:
            self._counts["duplicate"] += 1
            return
        copy.update(copy_id=copy_id, unit_id=unit.unit_id, withdrawn=False, run_id=self._job.run_id)
        self._valid[copy_id] = copy

    def _settle(self, old: list[Record], arrivals: list[Record]) -> Quarantine:
        """Settle every hypothesis that gained or lost a copy, and save its copies."""
        units = self._whole | self._reread.keys()
        touched = {row["hypothesis_id"] for row in (*old, *self._valid.values(), *self._bad)}
        entries = intake.quarantine_of(self._connection, unit_ids=units)
        touched |= {entry["hypothesis_id"] for entry in entries.values()}
        revised = {row["hypothesis_id"] for row in self._revised}
        entries |= intake.quarantine_of(self._connection, hypothesis_ids=touched | revised)
        quarantine = Quarantine(entries, self._stamp)

        stored = intake.copies_of_hypotheses(self._connection, touched)
        copies = defaultdict(list)
        for copy in (*self._still_standing(stored, arrivals), *self._valid.values()):
            copies[copy["hypothesis_id"]].append(copy)
        # A copy that has only moved to another file corrects nothing.
        before = {_result(copy) for copy in stored}
        quarantine.resolve_corrected(copy for copy in arrivals if _result(copy) not in before)
        still_bad = self._hold_bad_rows(quarantine, copies)
        self._follow_old_entries(quarantine, copies, still_bad, revised)
        bad = quarantine.bad_by_hypothesis()
        settled = []
        for hypothesis_id, theirs in copies.items():
            spoilt = bad.get(hypothesis_id, ())
            settle(theirs, spoilt)
            settled += worth_keeping(theirs, spoilt)
        quarantine.follow_conflicts(settled, touched)
        intake.save_copies(self._connection, settled, (copy["copy_id"] for copy in stored))
        return quarantine

    def _still_standing(self, stored: list[Record], arrivals: list[Record]) -> Iterable[Record]:
        """Drop the copies that this read replaces. One whose file is gone still waits."""
        relabelled = {(copy["unit_id"], measurement(copy)) for copy in arrivals if stored}
        for copy in stored:
            gone = copy["withdrawn"] or self._was_looked_for(copy)
            replaced = copy["hypothesis_id"] in self._reread.get(copy["unit_id"], ())
            if not (replaced or (gone and (copy["unit_id"], measurement(copy)) in relabelled)):
                yield copy | {"withdrawn": gone}

    def _was_looked_for(self, stored: Record) -> bool:
        """Say whether this read would have found a stored row, if its source still had it."""
        unit_id = stored["unit_id"]
        return (
            unit_id in self._whole
            or stored["hypothesis_id"] in self._reread.get(unit_id, ())
            or stored["experiment_id"] in self._watched.get(unit_id, ())
        )

    def _hold_bad_rows(self, quarantine: Quarantine, copies: dict[str, list[Record]]) -> set[str]:
        still_bad = set()
        for entry in self._bad:
            valid = copies.get(entry["hypothesis_id"], [])
            mended = entry["decided"] or _can_replace(valid, entry)
            if is_superseded(entry, valid) or (quarantine.was_corrected(entry) and mended):
                self._counts["duplicate"] += 1
            else:
                self._counts["quarantined"] += 1
                quarantine.hold(entry)
                still_bad.add(entry["quarantine_id"])
        return still_bad

    def _follow_old_entries(
        self,
        quarantine: Quarantine,
        copies: dict[str, list[Record]],
        still_bad: set[str],
        revised: set[str],
    ) -> None:
        """Resolve the entries whose rows are gone, and reopen those whose correction is."""
        elsewhere = {
            quarantine_id: {"unit_id": unit_id, "source": marker["label"], "position": position}
            for unit_id, marker in self._unread.items()
            for quarantine_id, position in marker.get("bad", {}).items()
        }
        for entry in quarantine.open_entries(conflict=False):
            if not self._was_looked_for(entry) or entry["quarantine_id"] in still_bad:
                continue
            if place := elsewhere.get(entry["quarantine_id"]):
                quarantine.hold(entry | place)
            else:
                mended = _can_replace(copies.get(entry["hypothesis_id"], []), entry)
                quarantine.resolve(entry, corrected=mended or entry["hypothesis_id"] in revised)
        for entry in quarantine.corrected_entries():
            valid, place = copies.get(entry["hypothesis_id"]), elsewhere.get(entry["quarantine_id"])
            if valid and place and not _can_replace(valid, entry):
                quarantine.hold(entry | place)


def _can_replace(valid: list[Record], bad: Record) -> bool:
    return any(not is_older(copy["version"], bad["version"]) for copy in valid)


def _result(copy: Record) -> tuple[object, ...]:
    return copy["hypothesis_id"], copy["version"], content(copy)
