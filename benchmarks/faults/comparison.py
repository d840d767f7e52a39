"""Comparing the ledger, the warehouse and the listener's digests with the model."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import sqlalchemy as sa

from benchmarks.faults.model import (
    RULES,
    Decided,
    Family,
    Outcome,
    Retracted,
    Revision,
    Row,
    Waiting,
)
from benchmarks.faults.sources import TEAMS
from fdrflow.admin.verify import audit
from fdrflow.config.databases import open_warehouse
from fdrflow.config.keys import Config
from fdrstore.ledger import tables
from tests.support.listeners import Webhook

State = Mapping[str, Family]
DESTINATIONS = (*RULES, *TEAMS)
_VERDICTS = ("ship", "roll_back", "review")


@dataclass(frozen=True)
class Stored:
    """What a ledger holds, in the model's terms."""

    families: State
    outcomes: dict[str, Outcome]
    owed: int


def read_ledger(engine: sa.Engine) -> Stored:
    with engine.connect() as connection:
        exists = sa.inspect(connection).has_table(tables.decisions.name)

        def rows(table: sa.Table, *order: str) -> Sequence[sa.Row[Any]]:
            return connection.execute(sa.select(table).order_by(*order)).all() if exists else []

        decisions = rows(tables.decisions, "epoch", "sequence")
        copies, epochs = rows(tables.copies), rows(tables.epochs)
        revisions, retractions = rows(tables.revisions), rows(tables.retractions)
        owed = sum(not one.is_withheld for one in rows(tables.outbox))

    def family(name: str) -> Family:
        def its(found: Sequence[sa.Row[Any]]) -> list[Any]:
            return [one for one in found if one.family == name]

        return Family(
            name,
            max((one.epoch for one in its(epochs)), default=1),
            frozenset(Waiting(_row(one), one.read_by) for one in its(copies)),
            tuple(Decided(_row(one), *_cells(one, Decided._fields[1:])) for one in its(decisions)),
            frozenset(Revision(_row(one), one.run_id, one.withdrawn) for one in its(revisions)),
            frozenset(Retracted(*_cells(one, Retracted._fields)) for one in its(retractions)),
        )

    outcomes = {one.experiment_id: Outcome(one.threshold, one.verdict) for one in decisions}
    return Stored({name: family(name) for name in RULES}, outcomes, owed)


def _cells(stored: sa.Row[Any], names: Sequence[str]) -> list[Any]:
    return [getattr(stored, name) for name in names]


def _row(stored: sa.Row[Any]) -> Row:
    return Row(*_cells(stored, Row._fields))


def in_ledger(stored: Stored, allowed: Iterable[State]) -> Iterator[str]:
    """The ledger must be in one of the allowed states. A difference is told from the nearest."""
    nearest = min((list(_between(state, stored.families)) for state in allowed), key=len)
    if nearest:
        yield from nearest
        return
    for family in stored.families.values():
        for name, wanted in family.outcomes().items():
            found = stored.outcomes[name]
            close = math.isclose(found.threshold, wanted.threshold, rel_tol=1e-9)
            if found.verdict != wanted.verdict or not close:
                yield f"the ledger gives {name} {found}, and the model {wanted}"


def _between(model: State, ledger: State) -> Iterator[str]:
    for name, family in model.items():
        for part in (one.name for one in fields(Family)) if family != ledger[name] else ():
            ours, theirs = getattr(family, part), getattr(ledger[name], part)
            if ours != theirs and part == "epoch":
                yield f"the ledger has {name} in epoch {theirs}, and the model in {ours}"
            elif ours != theirs:
                unequal = list(_unequal(f"the ledger's {part} of {name}", ours, theirs))
                yield from unequal or [f"the ledger has {name}'s decisions in another order"]


def _unequal(subject: str, wanted: Iterable[object], found: Iterable[object]) -> Iterator[str]:
    wanted, found = Counter(wanted), Counter(found)
    yield from (f"missing from {subject}: {one}" for one in wanted - found)
    yield from (f"too many in {subject}: {one}" for one in found - wanted)


def after_restore(model: State, stored: Stored) -> Iterator[str]:
    """Every decision and retraction must be back as it was."""
    for name, family in model.items():
        found = stored.families[name]
        for part, key in (("decided", lambda one: (one.row, *one[2:])), ("retracted", tuple)):
            ours, theirs = (map(key, getattr(one, part)) for one in (family, found))
            yield from _unequal(f"the restored ledger's {part} of {name}", ours, theirs)
    yield from in_ledger(stored, [stored.families])


def verdicts_told_again(listener: Webhook, since: int) -> Iterator[str]:
    """A digest that was owed at the backup may come again, but only under its old id."""
    known = {body["digest"]["id"] for _, body in listener.accepted[:since]}
    for _, body in listener.accepted[since:]:
        if body["digest"]["id"] not in known and body["digest"]["sections"].keys() & {*_VERDICTS}:
            yield f"after the restore, a verdict was told again: {body['message']}"


def in_warehouse(config: Config, stored: Stored) -> Iterator[str]:
    wanted = [
        (one.row.experiment_id, one.row.p_value, one.run_id, *stored.outcomes[one.row[0]])
        for family in stored.families.values()
        for one in family.decided
    ]
    names = "experiment_id", "p_value", "run_id", *Outcome._fields
    found = (tuple(map(one.get, names)) for one in open_warehouse(config).rows("decisions"))
    yield from _unequal("the warehouse", wanted, found)


def by_verify(config: Config) -> Iterator[str]:
    found = audit(config)
    differences = *found.ledger, *found.state, *found.warehouse, found.warehouse_failure
    yield from (f"verify: {one}" for one in differences if one)


def digests_at(listener: Webhook, destination: str) -> dict[str, list[dict[str, Any]]]:
    """Return every delivery, by the digest's id, in the order of their first arrival."""
    found = defaultdict(list)
    for body in listener.received(destination):
        found[body["digest"]["id"]].append(body["digest"])
    return found


def in_digests(listener: Webhook, stored: Stored, rows: Mapping[str, Row]) -> Iterator[str]:
    """Whoever reads each digest's id once must end up believing just the verdicts that stand."""
    for destination in DESTINATIONS:
        digests = digests_at(listener, destination).values()
        theirs = {name for name, row in rows.items() if destination in (row.family, row.team)}
        standing = _only(theirs, stored.families.values())
        subject = f"the digests for {destination}"
        yield from _in_digests(subject, [one[0] for one in digests], standing, stored.outcomes)
        # An undo takes its decisions out of a digest that is still to be sent again, and a
        # correction its ship.
        may_change = standing.retracted or standing.revisions
        if not may_change and any(one != same[0] for same in digests for one in same):
            yield f"{subject}: one changed when it was sent again"


def _only(experiments: set[str], families: Iterable[Family]) -> Family:
    """Gather these experiments' part of each family."""
    found = Family("")
    for family in families:
        found = replace(
            found,
            decided=(*found.decided, *(one for one in family.decided if one.row[0] in experiments)),
            revisions=found.revisions
            | {one for one in family.revisions if one.row[0] in experiments},
            retracted=found.retracted | {one for one in family.retracted if one[0] in experiments},
        )
    return found


def _in_digests(
    subject: str, digests: list[dict[str, Any]], standing: Family, outcomes: Mapping[str, Outcome]
) -> Iterator[str]:
    def items(digest: dict[str, Any], *keys: str) -> list[dict[str, Any]]:
        sections = digest["sections"]
        return [item for key in keys if key in sections for item in sections[key]["items"]]

    believed: list[tuple[str, str, str]] = []
    for digest in digests:
        for one in items(digest, "retractions"):
            # One may be taken back that was never heard, if its digest had been tried.
            if (told := (one["experiment_id"], one["decided_run_id"], one["verdict"])) in believed:
                believed.remove(told)
        believed += [
            (o["experiment_id"], o["run_id"], o["verdict"]) for o in items(digest, *_VERDICTS)
        ]
    verdicts = [(o.row[0], o.run_id, outcomes[o.row[0]].verdict) for o in standing.decided]
    # A ship that was corrected before its digest went is not announced.
    corrected = {one.row.experiment_id for one in standing.revisions}
    unheard = [one for one in verdicts if one[2] == "ship" and one not in believed]
    withheld = [one for one in unheard if one[0] in corrected]
    yield from _unequal(subject, (v for v in verdicts if v[2] in _VERDICTS), believed + withheld)

    revised = Counter(
        (one["experiment_id"], one["p_value"], one["run_id"])
        for digest in digests
        for one in items(digest, "revisions", "reruns")
    )
    for one in standing.revisions:
        if (times := revised[one.row.experiment_id, one.row.p_value, one.run_id]) != 1:
            yield f"{subject} tell of {one} {times} times"
    counted, least = sum(digest["decided"] for digest in digests), len(standing.decided)
    if not least <= counted <= least + len(standing.retracted):
        yield f"{subject} count {counted} decisions, where {least} stand"
