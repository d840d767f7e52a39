"""Each family's turns, with the batches, entries and decisions that they made."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from functools import cache
from itertools import starmap
from operator import itemgetter
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import aliased
from sqlmodel import col

from fdrflow.model.records import Batch, Decision, Entry, Turn, TurnKind, field_names
from fdrstore import bulk
from fdrstore.ledger import outbox
from fdrstore.ledger.tables import Batches, Decisions, Entries, RuleSets, Turns

_MADE: dict[str, Any] = {"batches": Batches, "registrations": Entries, "decisions": Decisions}


def select_with_turn(kind: type, table: Any) -> bulk.Query:
    """Select records whose last fields are those of the turn that made them."""
    own, turn = table.__table__.c, Turns.__table__.c
    columns = (
        own[name] if name in own else turn.at.label(name) if name == "decided_at" else turn[name]
        for name in field_names(kind)
    )
    is_its_turn = (own.family == turn.family) & (own.turn == turn.tick)
    return sa.select(*columns).join_from(table.__table__, Turns.__table__, is_its_turn)


def _is_latest(table: Any, key: str) -> bulk.Condition:
    later = aliased(table)
    is_same = (getattr(later, name) == getattr(table, name) for name in ("experiment_key", key))
    return ~sa.exists().where(*is_same, later.turn > table.turn)


@cache
def select_decisions() -> bulk.Query:
    """Select the decisions that no later one has superseded."""
    return select_with_turn(Decision, Decisions).where(_is_latest(Decisions, "decision_id"))


@cache
def select_entries() -> bulk.Query:
    """Select the entries that no later one has superseded."""
    return select_with_turn(Entry, Entries).where(_is_latest(Entries, "registration_id"))


def select_batches() -> bulk.Query:
    return select_with_turn(Batch, Batches)


def batches_of(connection: sa.Connection, family: str, epoch: int) -> list[Batch]:
    is_its = col(Batches.family) == family, col(Batches.epoch) == epoch
    return bulk.load(connection, Batch, select_batches().where(*is_its))


def select_verdicts() -> bulk.Query:
    """Select every verdict to act on, even if it has been superseded."""
    query = select_with_turn(Decision, Decisions).where(col(Decisions.verdict) != "inconclusive")
    columns = Decisions.__table__.c["decision_id", "turn", "verdict"]
    return query.with_only_columns(*columns, col(Turns.run_id))


def conclusive_verdicts(connection: sa.Connection) -> set[tuple[str, int, str]]:
    """Return the decision's id, the turn and the verdict of each of `select_verdicts`."""
    return {(key, turn, verdict) for key, turn, verdict, _ in connection.execute(select_verdicts())}


def decisions_in(
    connection: sa.Connection, key: bulk.Key, values: Iterable[Any], *conditions: bulk.Condition
) -> list[Decision]:
    """Return the decisions whose own column, or whose turn's, holds one of `values`."""
    if not bulk.has_rows(connection, Decisions):
        return []
    query = select_decisions().where(*conditions)
    return list(starmap(Decision, bulk.rows_in(connection, query, key, values)))


def entries_in(
    connection: sa.Connection, key: bulk.Key, values: Iterable[Any], *conditions: bulk.Condition
) -> list[Entry]:
    """Return the entries whose own column, or whose turn's, holds one of `values`."""
    if not bulk.has_rows(connection, Entries):
        return []
    query = select_entries().where(*conditions)
    return list(starmap(Entry, bulk.rows_in(connection, query, key, values)))


def entries_made_in(
    connection: sa.Connection, commit_ids: Collection[str], *conditions: bulk.Condition
) -> list[Entry]:
    """Return these transactions' entries, even those that have been superseded."""
    query = select_with_turn(Entry, Entries).where(*conditions)
    return list(starmap(Entry, bulk.rows_in(connection, query, Turns.commit_id, commit_ids)))


def open_registrations(connection: sa.Connection) -> list[Entry]:
    is_open = col(Entries.registered_at).is_not(None), col(Entries.decision_id).is_(None)
    return bulk.load(connection, Entry, select_entries().where(*is_open))


def add(
    connection: sa.Connection,
    turns: Sequence[Turn],
    batches: Sequence[Batch] = (),
    entries: Sequence[Entry] = (),
    decisions: Sequence[Decision] = (),
) -> None:
    """Append some turns with all that they made, and queue the changes for the warehouse."""
    if not turns:
        return
    now = turns[0].at
    ids = (entry.registration_id for entry in entries)
    replaced = entries_in(connection, Entries.registration_id, ids)
    bulk.store(connection, Turns, turns)
    add_made(connection, batches, entries, decisions)
    changed: list[Sequence[Batch | Entry | Decision]] = [batches, [*entries, *replaced], decisions]
    for name, records in zip(_MADE, changed, strict=True):
        outbox.queue_for_warehouse(connection, name, {record.run_id for record in records}, now)
    outbox.queue_for_warehouse(connection, outbox.UNPUBLISHED, {turn.run_id for turn in turns}, now)


def add_made(
    connection: sa.Connection,
    batches: Sequence[Batch],
    entries: Sequence[Entry],
    decisions: Sequence[Decision],
) -> None:
    """Store what turns that are in the ledger have made. Nothing is queued."""
    for table, records in zip(_MADE.values(), (batches, entries, decisions), strict=True):
        bulk.store(connection, table, records)


def save_rules(connection: sa.Connection, texts: Mapping[str, str]) -> None:
    """Keep each of these sets of rules, by its id. Two shards may both bring the same."""
    for rules_id in sorted(texts.keys() - bulk.stored_keys(connection, RuleSets.rules_id, texts)):
        try:
            with connection.begin_nested():
                row = {"rules_id": rules_id, "rules": texts[rules_id]}
                connection.execute(RuleSets.__table__.insert(), row)
        except sa.exc.IntegrityError:
            continue


def stored_rules(connection: sa.Connection) -> dict[str, str]:
    query = sa.select(col(RuleSets.rules_id), col(RuleSets.rules))
    return dict(connection.execute(query).all())


def rules_with_claims(
    connection: sa.Connection, keys: Collection[int]
) -> Iterator[tuple[int, tuple[str, str], str]]:
    """Yield the key, the names and the turn's rules of each entry with claims, oldest first."""
    columns = Entries.__table__.c["turn", "experiment_key", "family", "experiment_id", "claims"]
    query = select_with_turn(Entry, Entries).with_only_columns(*columns, col(Turns.rules_id))
    rows = list(bulk.rows_in(connection, query, Entries.experiment_key, keys))
    texts = stored_rules(connection) if rows else {}
    for _, key, family, experiment_id, claims, rules_id in sorted(rows, key=itemgetter(0)):
        if claims and rules_id:  # A migrated turn has no rules.
            yield key, (family, experiment_id), texts[rules_id]


def of_families(connection: sa.Connection, families: Iterable[str]) -> list[Turn]:
    """Return these families' turns, oldest first."""
    return sorted(bulk.load_in(connection, Turn, Turns.family, families), key=lambda t: t.tick)


def families_with_turns(connection: sa.Connection) -> list[str]:
    return sorted(connection.scalars(sa.select(col(Turns.family)).distinct()))


def of_run(connection: sa.Connection, run_id: str) -> list[Turn]:
    return bulk.load_in(connection, Turn, Turns.run_id, [run_id])


def made_by(
    connection: sa.Connection, families: Collection[str]
) -> tuple[list[Batch], list[Entry], list[Decision]]:
    """Return all that these families' turns have made, even what has been superseded."""

    def load(kind: Any, table: Any) -> list[Any]:
        query = select_with_turn(kind, table)
        return list(starmap(kind, bulk.rows_in(connection, query, table.family, families)))

    return load(Batch, Batches), load(Entry, Entries), load(Decision, Decisions)


def remove(connection: sa.Connection, turns: Sequence[Turn], now: datetime) -> None:
    """Delete turns with all that they made. What that had superseded stands again."""
    if not turns:
        return
    names = [{"its_family": turn.family, "its_tick": turn.tick} for turn in turns]
    ticks: list[Any] = [Batches.turn, Entries.turn, Decisions.turn, Turns.tick]
    for tick in ticks:
        table = tick.class_
        is_its = col(table.family) == sa.bindparam("its_family"), tick == sa.bindparam("its_tick")
        connection.execute(table.__table__.delete().where(*is_its), names)
    for name in (*_MADE, outbox.UNPUBLISHED):
        outbox.queue_for_warehouse(connection, name, {turn.run_id for turn in turns}, now)


def last_deciding_run(connection: sa.Connection, family: str | None) -> str | None:
    """Return the run that last closed a window."""
    is_night = col(Turns.kind).in_([TurnKind.NIGHT.value, TurnKind.MIGRATED.value])
    query = sa.select(col(Turns.run_id)).where(is_night).order_by(col(Turns.tick).desc()).limit(1)
    run_id: str | None = connection.scalar(
        query.where(col(Turns.family) == family) if family else query
    )
    return run_id


def last_times(
    connection: sa.Connection, families: Iterable[str], latest: datetime
) -> dict[str, datetime]:
    """Return the time, as `--as-of` gave it, of each family's last registration or decision.

    One after `latest` was a slip, and must not lock the family until then.
    """
    query = sa.select(col(Turns.family), sa.func.max(col(Turns.as_of)))
    query = query.where(col(Turns.as_of) <= latest, col(Turns.kind) != TurnKind.RESTART.value)
    rows = bulk.rows_in(connection, query.group_by(col(Turns.family)), Turns.family, families)
    return {row[0]: row[1] for row in rows}
