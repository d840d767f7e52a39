"""The rows that lost nights read and decided, as far as the warehouse shows them."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import datetime
from functools import cache
from operator import itemgetter
from types import NoneType
from typing import Any, TypeVar, get_args, get_type_hints

from fdrflow.deciding.advance import Occasion
from fdrflow.deciding.hypotheses import Window
from fdrflow.deciding.step import by_calendar
from fdrflow.intake.copies import copy_ids, measurement, status_if_chosen
from fdrflow.job import Job
from fdrflow.model.comparisons import note_precision
from fdrflow.model.fields import CONVERSIONS, MEANS, USERS, VARIANCES
from fdrflow.model.metrics import OF_SIGN
from fdrflow.model.names import combined_id, experiment_key, hypothesis_id
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import (
    Copy,
    Hypothesis,
    Said,
    SourceResult,
    Verdict,
)
from fdrflow.model.standing import Stage
from fdrflow.model.table import Table
from fdrstore.bulk import Record
from fdrstore.ledger import evidence, families, intake
from fdrstore.ledger.database import Connection

_R = TypeVar("_R")
_BLANK: dict[object, object] = {str: "", bool: False, int: 0, float: 0.0, Said: Said(exact=False)}


class LostRows:
    def __init__(self, job: Job, connection: Connection, held: dict[str, list[Record]]) -> None:
        self._job, self._connection, self._held = job, connection, held
        self._deciders = {row["decision_id"]: row["run_id"] for row in held["decisions"]}
        self._acted_on = {
            (row["family"], row["experiment_id"])
            for row in held["decisions"]
            if row["verdict"] in (Verdict.SHIP, Verdict.ROLL_BACK)
        }
        self._returned = _returned(held["decisions"], held["results"])
        self._passed_over: set[tuple[str, str]] = set()
        """The experiments with a row that was due on a lost night, which did not decide it."""

    def read_again(self, rows: list[Record]) -> None:
        """They count as gone from their sources, and so give way to whatever those now say."""
        connection, stamp = self._connection, self._job.stamp()
        evidence.add_results(
            connection, Table.of(SourceResult, [record_of(SourceResult, r) for r in rows]), stamp
        )
        latest = {one.hypothesis_id: one for one in map(self._copy, rows)}
        wholes = {key: combined_id(one.family, one.experiment_id) for key, one in latest.items()}
        decided = intake.results_used(connection, {*wholes, *wholes.values()})
        copies = [
            one for key, one in latest.items() if decided.keys().isdisjoint((key, wholes[key]))
        ]
        outdated = intake.copies_of_hypotheses(connection, (one.hypothesis_id for one in copies))
        outdated += self._relabelled_as(copies)
        table = Table.of(Copy, copies)
        intake.save_copies(
            connection, table.replace(copy_id=copy_ids(table)), (one.copy_id for one in outdated)
        )
        evidence.mark_stale(connection, table.distinct("experiment_key"))

    def _relabelled_as(self, arrivals: list[Copy]) -> list[Copy]:
        """Return the waiting rows that their source then gave another family, arm or metric."""
        given = {(one.source, measurement(one)) for one in arrivals}
        known = evidence.experiments_of(self._connection, {one.experiment_key for one in arrivals})
        return [
            one
            for experiment in known.values()
            for one in experiment.copies
            if one.role == "primary"
            and (one.source, measurement(one)) in given
            and one.hypothesis_id not in self._deciders
        ]

    def _copy(self, row: Record) -> Copy:
        one = record_of(Copy, row | {"doubt": None})
        if (one.family, one.experiment_id) in self._acted_on:
            one.direction_stated = True  # Any doubt was settled after it was first read.
        elif row["doubt"]:
            code, *arguments = json.loads(row["doubt"])
            one.doubt = Reason(Code(code), tuple(arguments))
        higher = one.higher_is_better if one.direction_stated else None
        one.said = Said(source_higher=higher, source_role=one.role)
        one.hypothesis_id = hypothesis_id(
            one.family, one.experiment_id, one.variant, one.metric, one.role
        )
        one.withdrawn, one.read_by = True, row["run_id"]
        one.status = status_if_chosen(one.role)
        tests = one.hypothesis_id, combined_id(one.family, one.experiment_id)
        if one.role == "primary" and self._deciders.keys().isdisjoint(tests):
            # A rival copy or an unreadable guardrail may have been lost with the ledger.
            is_lasting = one.doubt and one.doubt.code not in OF_SIGN
            one.doubt = one.doubt if is_lasting else because(Code.RECOVERED)
        pairs = (
            tuple(row[name] for name in names) for names in (USERS, CONVERSIONS, MEANS, VARIANCES)
        )
        if one.relative_effect is not None and one.relative_effect == one.effect:
            return one  # It is an adjusted one, which its arms' figures do not give.
        note_precision(one, *(None if None in pair else pair for pair in pairs))
        return one

    def take_returned(self, run_id: str, names: Iterable[str]) -> None:
        if returned := [row for name in names for row in self._returned[run_id, name]]:
            self.read_again(returned)

    def cut_as_before(
        self, job: Job, hypotheses: Table[Hypothesis], theirs: list[int], occasion: Occasion
    ) -> list[Window]:
        """A night decides only what it did. It may have held a row back, or an undo taken it."""
        cut, same = by_calendar(job), []
        for position in (one for due in cut(hypotheses, theirs, occasion) for one in due.positions):
            key, name = (hypotheses.at(n, [position])[0] for n in ("decision_id", "experiment_id"))
            if self._deciders.get(key) == job.run_id:
                same.append(position)
            else:
                self._passed_over.add((occasion.epoch.family, name))
        return cut(hypotheses, sorted(same), occasion)

    def drop_undone(self) -> None:
        """Undoing a correction does not bring back the row that it replaced. Only a source can."""
        connection, held = self._connection, self._held
        # An earlier release published neither results nor standings.
        published = {(row["family"], row["experiment_id"]) for row in held["results"]}
        stages = {(r["family"], r["experiment_id"]): r["verdict"] for r in held["experiments"]}

        def is_gone(one: Copy) -> bool:
            stage = stages.get(names := (one.family, one.experiment_id))
            is_missed = stage is None or (stage not in set(Stage) and names in self._passed_over)
            return names in published and is_missed

        waiting = families.waiting_rows(connection, families.count_waiting(connection))
        gone = list(filter(is_gone, waiting))
        intake.save_copies(connection, [], (one.copy_id for one in gone))
        evidence.save_awaited(connection, gone)
        evidence.mark_stale(connection, (one.experiment_key for one in gone))


def _returned(
    decisions: list[Record], results: list[Record]
) -> dict[tuple[str, str], list[Record]]:
    """By deciding run and family, find the results that a source changed and then gave again.

    A result is published only as it was first seen, so its return shows only in its decision.
    """
    experiment, name = itemgetter("family", "experiment_id"), itemgetter("variant", "metric")
    histories = defaultdict(list)
    found: dict[tuple[str, str], list[Record]] = defaultdict(list)
    for row in sorted(results, key=itemgetter("seen_at"), reverse=True):
        histories[experiment(row)].append(row)
    for one in decisions:
        history = [row for row in histories[experiment(one)] if row["seen_at"] <= one["decided_at"]]
        own = [row for row in history if name(row) == name(one)]
        likeness = [sum(row[key] == one[key] for key in ("p_value", "effect")) for row in own]
        if own and (best := likeness.index(max(likeness))):
            # An experiment that was tested whole comes back whole.
            theirs = own if combined_id(*experiment(one)) != one["decision_id"] else history
            seen_at = own[best]["seen_at"]
            found[one["run_id"], one["family"]] += (r for r in theirs if r["seen_at"] == seen_at)
    return found


def record_of(kind: type[_R], row: Record, time: datetime | None = None) -> _R:
    """Make one of the ledger's records from a warehouse's row. What that lacks is left blank."""
    given = row | {"experiment_key": experiment_key(row.get("experiment_id") or "")}
    blanks = _blanks(kind)
    values = {
        name: blank if given.get(name) is None else given[name] for name, blank in blanks.items()
    }
    return kind(**{name: time if one is datetime else one for name, one in values.items()})


def _blanks_of(kind: Any) -> dict[str, object]:
    return {
        name: None
        if NoneType in get_args(hint)
        else hint
        if hint is datetime
        else _BLANK.get(hint, ())
        for name, hint in get_type_hints(kind).items()
    }


_blanks: Callable[[Any], dict[str, object]] = cache(_blanks_of)
