"""Giving a ledger that was lost or rolled back whatever the warehouse still knows.

The lost nights are taken again in their order, on the rows that they read. Whatever then comes out
otherwise is flagged, and never ships.
"""

import json
from collections import defaultdict
from dataclasses import replace
from datetime import datetime
from functools import partial
from itertools import groupby
from operator import itemgetter

from fdrflow.config.databases import open_warehouse
from fdrflow.deciding.lost_rows import LostRows, record_of
from fdrflow.deciding.rewind import Order, rewind
from fdrflow.deciding.step import apply, plan
from fdrflow.intake.evidence import reinterpret
from fdrflow.job import Job, new_id
from fdrflow.model.names import combined_id, experiment_key
from fdrflow.model.records import (
    ROW_COUNTS,
    Action,
    Epoch,
    Lost,
    Progress,
    Registration,
    Retraction,
    Stamp,
    Standing,
    Watch,
)
from fdrstore.bulk import Record
from fdrstore.ledger import evidence, families, registrations, retractions, runs, watches
from fdrstore.ledger.database import Connection
from fdrstore.records import Run
from fdrstore.warehouse.layout import COLUMNS

RECOVERING = "recovering"
"""The mark that keeps the warehouse as it is, until somebody asks for it to be rebuilt."""

_ANNOUNCED = {"decisions": "decision_id", "quarantine": "quarantine_id", "revisions": "revision_id"}


def recover(job: Job) -> None:
    """It is one transaction, so a second try finds either all of it or none."""
    warehouse = open_warehouse(job.config)
    with job.ledger.read() as connection:
        if runs.mark_of(connection, RECOVERING):
            return
    held = {name: warehouse.table(name) for name in COLUMNS}
    with job.ledger.write() as connection:
        if not runs.mark_of(connection, RECOVERING):
            _Recovery(job, connection, held).carry_out()


class _Recovery:
    def __init__(self, job: Job, connection: Connection, held: dict[str, list[Record]]) -> None:
        self._job, self._connection, self._held = job, connection, held
        finished = runs.finished_ids(connection)
        lost = (row for row in held["runs"] if row["run_id"] not in finished)
        self._runs = sorted(lost, key=itemgetter("started_at"))
        # Looks are not published, so these are decided from whatever their sources still have.
        self._watched = {row["family"] for row in held["experiments"] if row["day"] is not None}
        self._registrations = sorted(
            held["registrations"], key=lambda row: (row["registered_at"], row["place"] or 0)
        )
        self._rows = LostRows(job, connection, held)

    def carry_out(self) -> None:
        connection = self._connection
        reinterpret(connection, self._job.config)
        self._undo_again()
        self._note_verdicts()
        as_of = {row["run_id"]: row["as_of"] for row in self._held["runs"]}
        for (at, run_id, is_reading), rows in sorted(self._lost_transactions().items()):
            until = as_of.get(run_id, at)
            self._register_again(until, but_for=run_id if is_reading else None)
            if is_reading:
                self._rows.read_again(rows)
            else:
                self._decide_again(replace(self._job, as_of=until, run_id=run_id), rows)
        self._register_again(None)
        if any(row["status"] == runs.UNDO for row in self._runs):
            self._rows.drop_undone()
        self._follow_again()
        self._act_again()
        runs.put_back(connection, [_run(row) for row in self._runs])
        runs.leave_marks(connection, {RECOVERING: self._job.run_id})

    def _lost_transactions(self) -> dict[tuple[datetime, str, bool], list[Record]]:
        """Return the results that each read, or the batches that it decided."""
        connection, results, found = self._connection, self._held["results"], defaultdict(list)
        known = evidence.known_results(connection, (row["result_id"] for row in results))
        for row in results:
            if row["result_id"] not in known:
                found[row["seen_at"], row["run_id"], True].append(row)
        kept = {(one.family, one.epoch): one.batches for one in families.all_epochs(connection)}
        for row in self._held["batches"] if results else ():
            is_lost = row["batch"] > kept.get((row["family"], row["epoch"]), 0)
            if is_lost and row["family"] not in self._watched:
                found[row["decided_at"], row["run_id"], False].append(row)
        return found

    def _undo_again(self) -> None:
        connection, taken = self._connection, self._held["retractions"]
        for run in (row for row in self._runs if row["status"] == runs.UNDO):
            theirs = [row for row in taken if row["run_id"] == run["run_id"]]
            # An earlier release published only the retractions.
            aims = {(row["undone_run_id"], row["family"]) for row in theirs}
            aims = {(run["undone_run_id"], run["undone_family"])} if run["undone_run_id"] else aims
            for target, family in sorted(aims):
                order = Order(target, family, theirs[0]["reason"] if theirs else "", is_news=False)
                stamp = Stamp(run["run_id"], new_id(), run["started_at"])
                rewind(connection, self._job.config, order, stamp)
        known = retractions.identities(connection)
        lost = (row for row in taken if (row["decision_id"], row["decided_run_id"]) not in known)
        retractions.add(connection, [record_of(Retraction, row, row["decided_at"]) for row in lost])

    def _note_verdicts(self) -> None:
        """Keep out of digests and events whatever was told, unless its verdict changes."""
        connection, held, lost = self._connection, self._held, {row["run_id"] for row in self._runs}
        known = runs.finished_ids(connection) - lost
        for table, key in _ANNOUNCED.items():
            rows = (row for row in held[table] if row["run_id"] not in known and row[key])
            runs.leave_marks(connection, {row[key]: row.get("verdict") or "" for row in rows})
        alarms = [
            row
            | {
                "decision_id": combined_id(row["family"], row["experiment_id"]),
                "verdict": "stop_harm",
                "p_value": 1.0,
            }
            for row in held["experiments"]
            if row["advice"] == "stop_harm"
        ]
        rows = (
            row for row in held["decisions"] if row["run_id"] not in known and row["decision_id"]
        )
        verdicts = {row["decision_id"]: record_of(Lost, row) for row in (*alarms, *rows)}
        retractions.save_lost(connection, list(verdicts.values()))
        evidence.mark_stale(connection, (one.experiment_key for one in verdicts.values()))

    def _register_again(self, until: datetime | None, but_for: str | None = None) -> None:
        """Each gets its threshold now, as it did when it was made."""
        connection, job = self._connection, self._job
        keys = (experiment_key(row["experiment_id"]) for row in self._registrations)
        known = {one.registration_id: one for one in registrations.of_experiments(connection, keys)}
        due = (r for r in self._registrations if not until or r["registered_at"] <= until)
        for run_id, rows in groupby(due, itemgetter("run_id")):
            wanted = (_registration(row, known.get(row["registration_id"]), until) for row in rows)
            changed = [one for one in wanted if one != known.get(one.registration_id)]
            if run_id == but_for or not changed:
                continue
            registrations.save(connection, changed, job.started_at)
            if names := sorted({one.family for one in changed} - self._watched):
                stamp = job.stamp()
                apply(job, connection, plan(job, connection, names, stamp, lambda *_: []), stamp)

    def _decide_again(self, job: Job, batches: list[Record]) -> None:
        connection, stamp = self._connection, job.stamp()
        epochs = {row["family"]: row["epoch"] for row in batches}
        current = families.epochs_with_state(connection, epochs)
        for family, number in epochs.items():
            last = current.get(family)
            if number > (last.epoch if last else 1):
                reason = "A restart that was recovered from the warehouse"
                begun = Epoch(family, number, batches[0]["decided_at"], reason)
                begun.decided_through = last.decided_through if last else None
                families.save_epochs(connection, [begun])
        self._rows.take_returned(job.run_id, epochs)
        planned = plan(
            job, connection, sorted(epochs), stamp, partial(self._rows.cut_as_before, job)
        )
        apply(job, connection, planned, stamp)

    def _follow_again(self) -> None:
        """A plan stays as it was first seen, whatever its source says by now."""
        connection = self._connection
        rows = [
            row
            for row in self._held["experiments"]
            if row["day"] is not None and row["planned_end"]
        ]
        known = watches.of_experiments(
            connection, (experiment_key(r["experiment_id"]) for r in rows)
        )
        lost = []
        for row in rows:
            key = combined_id(row["family"], row["experiment_id"])
            if key not in known and row["verdict"] == "running":
                given = {
                    "watch_id": key,
                    "variant": "",
                    "threshold": None,
                    "first_seen_at": row["evidence_at"],
                }
                lost.append(record_of(Watch, row | given, row["started_at"]))
        watches.save(connection, lost)

    def _act_again(self) -> None:
        connection, rows = self._connection, self._held["actions"]
        known = evidence.known_actions(connection, (row["action_id"] for row in rows))
        standings = {(r["family"], r["experiment_id"]): r for r in self._held["experiments"]}
        lost = [record_of(Action, row) for row in rows if row["action_id"] not in known]
        for one in lost:
            # What it answered is not published, so any doubt opens the experiment again.
            if (now := standings.get((one.family, one.experiment_id))) and now[
                "verdict"
            ] == one.verdict:
                one.question = record_of(
                    Standing, now | {"reconsider": False, "advice": None}
                ).question
        evidence.add_actions(connection, lost, self._job.stamp())


def _registration(row: Record, known: Registration | None, until: datetime | None) -> Registration:
    """Return it as it stood then. A new one has no threshold yet."""
    fresh = dict.fromkeys(("epoch", "level", "threshold", "fixed", "place", "decision_id"))
    one, withdrawn = known or record_of(Registration, row | fresh), row["withdrawn_at"]
    if one.decision_id:
        return one
    withdrawn = None if withdrawn and until and withdrawn > until else withdrawn
    return replace(
        one, withdrawn_at=withdrawn, status=Progress.WITHDRAWN if withdrawn else Progress.RUNNING
    )


def _run(row: Record) -> Run:
    summary = {
        "rows": {name: row[f"rows_{name}"] for name in ("read", *ROW_COUNTS)},
        **{name: row[name] for name in ("decisions", "discoveries")},
        **{name: json.loads(row[name] or "[]") for name in ("failures", "checks")},
        **{"undone": row["undone_run_id"], "family": row["undone_family"]},
    }
    return Run(
        row["run_id"], row["started_at"], row["finished_at"], row["as_of"], row["status"], summary
    )
