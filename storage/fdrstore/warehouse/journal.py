"""The journal: the ledger's record, compressed into a warehouse table, for a recovery to reload.

It has all that a replay needs, what people have been told, and what they are yet to be told. Each
page holds some rows that one run wrote to one ledger table, as compressed JSON, cut into parts that
fit any warehouse's text.
"""

import json
import zlib
from base64 import b64decode, b64encode
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import sqlalchemy as sa
from pydantic_core import to_json
from sqlmodel import col

from fdrflow.model.errors import StorageError
from fdrflow.model.records import TurnKind
from fdrstore import bulk
from fdrstore.bulk import Columns, Record, as_records
from fdrstore.dialects import ColumnType
from fdrstore.engines import UtcTime
from fdrstore.ledger import notices, outbox, turns
from fdrstore.ledger import tables as ledger_tables
from fdrstore.ledger.tables import (
    Actions,
    Batches,
    Decisions,
    Entries,
    Epochs,
    Facts,
    Marks,
    Notices,
    Outbox,
    Quarantine,
    Readings,
    Retractions,
    Revisions,
    RuleSets,
    Standings,
    Turns,
    Units,
)
from fdrstore.warehouse.exports import of_runs, stored_columns
from fdrstore.warehouse.statements import is_constant, typed

JOURNAL = outbox.JOURNAL
JOURNAL_COLUMNS: dict[str, ColumnType] = {
    "run_id": sa.String(32),
    "subject": sa.String(32),
    "page": sa.Integer(),
    "part": sa.Integer(),
    "contents": sa.Text(),
}
JOURNAL_KEY = ("run_id", "subject", "page", "part")
VERDICTS = "verdicts"
"""The verdicts to act on, which a replay must give again."""
NO_RUN = "none"
"""Stands for the run of rows that belong to none, and are written whole."""

_CHARACTERS_PER_PART = 60_000  # Redshift's text ends at 65,535.


class Subject(NamedTuple):
    """Rows with a `run_id`, which are written again when that run is queued under `topic`."""

    topic: str
    rows: bulk.Query


def _whole(model: Any) -> bulk.Query:
    rows = sa.select(model.__table__)
    if "run_id" in model.__table__.c:
        return rows
    return rows.add_columns(sa.literal(NO_RUN).label("run_id"))


def _migrated(model: Any) -> Subject:
    is_its_turn = (model.family == Turns.family) & (model.turn == Turns.tick)
    rows = sa.select(model.__table__, col(Turns.run_id)).join_from(model, Turns, is_its_turn)
    return Subject(outbox.UNPUBLISHED, rows.where(col(Turns.kind) == TurnKind.MIGRATED.value))


_FACTS = sa.select(Facts.__table__, col(Readings.run_id)).join_from(
    Facts, Readings, col(Facts.reading) == col(Readings.tick)
)
_RULES = sa.select(RuleSets.__table__, col(Turns.run_id)).join_from(
    RuleSets, Turns, col(RuleSets.rules_id) == col(Turns.rules_id)
)
_HAS_MIGRATED_TURN = sa.exists().where(
    col(Turns.family) == col(Epochs.family), col(Turns.kind) == TurnKind.MIGRATED.value
)
_IS_NO_RECEIPT = (
    col(Marks.value) != outbox.DELIVERED,
    col(Marks.name).not_in([outbox.STAMP, JOURNAL]),
)
_NEVER = ""

SUBJECTS = {
    Readings.__tablename__: Subject("results", _whole(Readings)),
    Facts.__tablename__: Subject("results", _FACTS),
    Units.__tablename__: Subject("results", _whole(Units)),
    Marks.__tablename__: Subject("results", _whole(Marks).where(*_IS_NO_RECEIPT)),
    Turns.__tablename__: Subject(outbox.UNPUBLISHED, _whole(Turns)),
    RuleSets.__tablename__: Subject(outbox.UNPUBLISHED, _RULES.distinct()),
    VERDICTS: Subject(outbox.UNPUBLISHED, turns.select_verdicts()),
    Actions.__tablename__: Subject("actions", _whole(Actions)),
    Standings.__tablename__: Subject("experiments", _whole(Standings)),
    Retractions.__tablename__: Subject("retractions", _whole(Retractions)),
    Revisions.__tablename__: Subject("revisions", _whole(Revisions)),
    Quarantine.__tablename__: Subject("quarantine", _whole(Quarantine)),
    Notices.__tablename__: Subject(
        outbox.NOTICES, _whole(Notices).where(col(Notices.kind) != notices.FAILURE)
    ),
    Outbox.__tablename__: Subject(JOURNAL, _whole(Outbox).where(outbox.UNDELIVERED)),
    # No replay gives what a migration left. Of an epoch it uses only the checkpoint.
    Batches.__tablename__: _migrated(Batches),
    Entries.__tablename__: _migrated(Entries),
    Decisions.__tablename__: _migrated(Decisions),
    Epochs.__tablename__: Subject(_NEVER, _whole(Epochs).where(_HAS_MIGRATED_TURN)),
}
_OF_NO_RUN = (Units.__tablename__, Marks.__tablename__, Outbox.__tablename__, Epochs.__tablename__)
_ONLY_ADDED_TO = (Actions.__tablename__, Retractions.__tablename__, RuleSets.__tablename__)


def due(pending: Mapping[str, Collection[str]]) -> dict[str, Collection[str]]:
    """Return the runs whose pages must be written again, by subject."""
    return {
        name: [NO_RUN] if name in _OF_NO_RUN else pending[subject.topic]
        for name, subject in SUBJECTS.items()
        if subject.topic in pending
    }


def pages(
    ledger: sa.Connection, wanted: Mapping[str, Collection[str]] | None = None
) -> Iterator[Record]:
    """Yield the journal's rows: all of them, or those that are `due`."""
    for name in SUBJECTS if wanted is None else wanted:
        numbers: Counter[str] = Counter()
        for query in of_runs(SUBJECTS[name].rows, None if wanted is None else wanted[name]):
            for piece in stored_columns(ledger, query):
                for run_id, columns in _by_run(piece):
                    numbers[run_id] += 1
                    place = {"run_id": run_id, "subject": name, "page": numbers[run_id]}
                    for part, text in enumerate(
                        bulk.pieces(_packed(columns), _CHARACTERS_PER_PART)
                    ):
                        yield place | {"part": part, "contents": text}


def _by_run(piece: Columns) -> Iterator[tuple[str, Columns]]:
    run_ids = piece["run_id"]
    if is_constant(run_ids):
        yield run_ids[0], piece
        return
    places = defaultdict(list)
    for place, run_id in enumerate(run_ids):
        places[run_id].append(place)
    for run_id, own in places.items():
        yield run_id, {name: [values[place] for place in own] for name, values in piece.items()}


def _packed(columns: Columns) -> str:
    """Write a column whose rows all agree as one value, as most columns' do."""
    short = {name: cells[:1] if is_constant(cells) else cells for name, cells in columns.items()}
    page = {"rows": len(columns["run_id"]), "columns": short}
    return b64encode(zlib.compress(to_json(page), level=1)).decode()


def _unpacked(text: str) -> Columns:
    page = json.loads(zlib.decompress(b64decode(text)))
    return {
        name: values * page["rows"] if len(values) == 1 else values
        for name, values in page["columns"].items()
    }


def reload(ledger: sa.Connection, rows: Iterable[Record]) -> set[tuple[str, int, str]]:
    """Put the journal's record in place of the ledger's own, and return its `VERDICTS`.

    `rows` are in the order of their key. All that turns made must then come from a replay.
    """
    for name in SUBJECTS.keys() - {*_ONLY_ADDED_TO, Marks.__tablename__, VERDICTS}:
        deletion = ledger_tables.metadata.tables[name].delete()
        is_outbox = name == Outbox.__tablename__
        ledger.execute(deletion.where(outbox.UNDELIVERED) if is_outbox else deletion)
    verdicts: set[tuple[str, int, str]] = set()
    for (_, name, _), parts in groupby(rows, itemgetter("run_id", "subject", "page")):
        try:
            columns = _unpacked("".join(part["contents"] for part in parts))
        except (zlib.error, TypeError, ValueError):
            raise StorageError("the warehouse: its journal has been changed") from None
        if name == VERDICTS:
            verdicts.update(
                zip(*itemgetter("decision_id", "turn", "verdict")(columns), strict=True)
            )
        else:
            _insert(ledger, ledger_tables.metadata.tables[name], columns)
    return verdicts


def _insert(ledger: sa.Connection, table: sa.Table, columns: Columns) -> None:
    """Insert values as they were stored, which the table's own types would convert again."""
    plain = sa.table(table.name, *(sa.column(c.name, _stored_type(c.type)) for c in table.c))
    records = as_records(typed(plain, columns))
    if table is Marks.__table__:
        bulk.delete_in(ledger, Marks.name, columns["name"])
    elif table.name in _ONLY_ADDED_TO:
        [key] = table.primary_key
        known = set(ledger.scalars(sa.select(key).where(key.in_(columns[key.name]))))
        records = [record for record in records if record[key.name] not in known]
    for some in bulk.pieces(records, bulk.ROWS_HELD):
        ledger.execute(plain.insert(), some)


def _stored_type(kind: ColumnType) -> ColumnType:
    if isinstance(kind, sa.TypeDecorator) and not isinstance(kind, UtcTime):
        return kind.impl_instance
    return kind
