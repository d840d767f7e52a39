"""One publish: make each table a copy of the ledger, and leave a receipt of what it holds."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field

import sqlalchemy as sa

from fdrflow.model.names import derive_id
from fdrstore.dialects import dialect_of
from fdrstore.ledger import outbox, runs
from fdrstore.warehouse import journal
from fdrstore.warehouse.catalog import Catalog
from fdrstore.warehouse.exports import exported_columns
from fdrstore.warehouse.journal import JOURNAL
from fdrstore.warehouse.layout import View
from fdrstore.warehouse.statements import (
    among,
    checksum,
    delete_among,
    insert_columns,
    insert_rows,
)

RECEIPTS = "receipts"
RECEIPT_COLUMNS = {"name": sa.String(32), "definition": sa.String(32), "contents": sa.Text()}
OF_THE_LEDGER = "ledger"
"""The receipt that names the last outbox entries delivered, which any later ledger knows."""

PendingRuns = Mapping[str, Collection[str]]
"""The runs whose rows have changed, by the outbox's topic."""


@dataclass(frozen=True)
class WarehouseLayout:
    """A warehouse's tables by their short names, and its views by their whole names."""

    tables: Mapping[str, sa.Table]
    """In the order of their writing."""
    views: Mapping[str, View]
    receipts: sa.Table


@dataclass(frozen=True)
class Receipt:
    """A digest of a table's columns or a view's query, and the checksum of a table's rows."""

    definition: str
    contents: str = ""


@dataclass
class Published:
    decisions: int = 0
    repairs: list[str] = field(default_factory=list)
    stamp: str = ""
    """A digest of the receipts, by which the ledger knows the warehouse that it last wrote to."""


def read_receipts(
    connection: sa.Connection, catalog: Catalog, layout: WarehouseLayout
) -> dict[str, Receipt]:
    if catalog.missing(layout.receipts):
        return {}
    rows = connection.execute(sa.select(layout.receipts))
    return {name: Receipt(definition, contents or "") for name, definition, contents in rows}


def definition_of(connection: sa.Connection, table: sa.Table) -> str:
    return derive_id(
        table.c.keys(), bool(table.primary_key), dialect_of(connection).hash_version(connection)
    )


def is_ahead(
    connection: sa.Connection, catalog: Catalog, layout: WarehouseLayout, ledger: sa.Connection
) -> bool:
    """Say whether the warehouse holds anything that the ledger has lost."""
    if receipt := read_receipts(connection, catalog, layout).get(OF_THE_LEDGER):
        return not outbox.knows(ledger, receipt.contents.split())
    # An earlier release left no such receipt.
    known = runs.run_ids(ledger)
    for table in (layout.tables[name] for name in ("batches", "retractions")):
        if "run_id" in catalog.columns(table):
            named = connection.scalars(sa.select(table.c.run_id).distinct())
            if set(filter(None, named)) - known:
                return True
    decisions, finished = layout.tables["decisions"], runs.finished_ids(ledger)
    if not {"run_id", "decision_id"} <= catalog.columns(decisions):
        return False
    # A backup that was taken during a run knows the run, but perhaps not all that it decided.
    counts = sa.select(decisions.c.run_id, sa.func.count(decisions.c.decision_id.distinct()))
    return any(
        run_id
        and run_id not in finished
        and count > sum(runs.verdict_counts(ledger, run_id).values())
        for run_id, count in connection.execute(counts.group_by(decisions.c.run_id)).all()
    )


class Publication:
    """Whichever of its statements fails, and whichever were committed, the next one completes."""

    def __init__(
        self,
        connection: sa.Connection,
        catalog: Catalog,
        layout: WarehouseLayout,
        ledger: sa.Connection,
    ) -> None:
        self._connection, self._catalog, self._ledger = connection, catalog, ledger
        self._layout = layout
        self._receipts = read_receipts(connection, catalog, layout)
        self._unsaved: dict[str, Receipt] = {}
        self._published = Published()

    def write(self, pending: PendingRuns, entry_ids: Sequence[str], stamp: str | None) -> Published:
        """Replace the pending rows, and all the rows of a table that is not as it was left.

        Without `entry_ids` the night was quiet, and only the table of runs is scanned. Unless
        `stamp` is that of its receipts, the ledger has missed a change, and all is written again.
        """
        is_known = stamp == self._stamp() and outbox.EVERYTHING not in pending
        if self._catalog.missing(self._layout.receipts) or not is_known:
            self._catalog.reshape(self._layout.receipts)
        # These two receipts go early, as not every warehouse takes back a publish that fails.
        if entry_ids:
            self._unsaved[OF_THE_LEDGER] = Receipt("", " ".join(entry_ids))
            self._save_receipts()
        are_views_in_doubt = False
        for name in self._layout.tables:
            if not (is_known and self._is_as_left(name, scan=bool(entry_ids) or name in pending)):
                self._fill(name)
                are_views_in_doubt = True  # A view follows a table that was renamed.
            elif name == JOURNAL:
                self._replace_pages(journal.due(pending))
            elif name in pending:
                self._replace_runs(name, pending[name])
            if name == JOURNAL:
                self._save_receipts()
        self._define_views(even_if_unchanged=are_views_in_doubt)
        self._save_receipts()
        self._published.stamp = self._stamp()
        return self._published

    def _is_as_left(self, name: str, *, scan: bool) -> bool:
        table, receipt = self._layout.tables[name], self._receipts.get(name)
        if receipt is None or receipt.definition != definition_of(self._connection, table):
            return False
        is_whole = not self._catalog.missing(table) if scan else self._catalog.has(table.name)
        if is_whole and (not scan or str(checksum(self._connection, table)) == receipt.contents):
            return True
        self._published.repairs.append(
            f"The warehouse's {table.fullname} did not hold what was last published, and was "
            "filled again from the ledger."
        )
        return False

    def _fill(self, name: str) -> None:
        table = self._layout.tables[name]
        self._catalog.empty(table)
        if name == JOURNAL:
            self._note(name, insert_rows(self._connection, table, journal.pages(self._ledger)))
        else:
            self._catalog.index_runs(table)
            pieces = exported_columns(self._ledger, name)
            self._note(name, insert_columns(self._connection, table, pieces))

    def _replace_runs(self, name: str, run_ids: Collection[str]) -> None:
        table = self._layout.tables[name]
        delete_among(self._connection, table.c.run_id, run_ids)
        pieces = exported_columns(self._ledger, name, run_ids)
        self._note(name, insert_columns(self._connection, table, pieces))

    def _replace_pages(self, due: PendingRuns) -> None:
        if not due:
            return
        table = self._layout.tables[JOURNAL]
        for run_ids in set(map(frozenset, due.values())):
            subjects = sorted(name for name in due if set(due[name]) == run_ids)
            for some in among(table.c.run_id, run_ids, beside=len(subjects)):
                self._connection.execute(table.delete().where(some, table.c.subject.in_(subjects)))
        self._note(JOURNAL, insert_rows(self._connection, table, journal.pages(self._ledger, due)))

    def _define_views(self, *, even_if_unchanged: bool) -> None:
        for name, query in self._layout.views.items():
            options = {"literal_binds": True}
            text = query.compile(dialect=self._connection.dialect, compile_kwargs=options)
            key = derive_id(name)  # The name may be longer than a receipt's.
            receipt = Receipt(derive_id(str(text)), f"the view {name}")
            is_current = self._receipts.get(key) == receipt and self._catalog.has(name)
            if even_if_unchanged or not is_current:
                self._catalog.define_view(name, query)
                self._unsaved[key] = receipt

    def _note(self, name: str, written: int) -> None:
        connection, table = self._connection, self._layout.tables[name]
        self._unsaved[name] = Receipt(
            definition_of(connection, table), str(checksum(connection, table))
        )
        if name == "decisions":
            self._published.decisions = written

    def _save_receipts(self) -> None:
        table, unsaved = self._layout.receipts, self._unsaved
        delete_among(self._connection, table.c.name, unsaved)
        rows = ({"name": name} | asdict(receipt) for name, receipt in unsaved.items())
        insert_rows(self._connection, table, rows)
        self._receipts, self._unsaved = self._receipts | unsaved, {}

    def _stamp(self) -> str:
        return derive_id(sorted((name, *asdict(r).values()) for name, r in self._receipts.items()))
