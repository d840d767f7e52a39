"""One publish: find what has to be mended, give the tables their shape, and write the rows."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from itertools import chain, count

import sqlalchemy as sa

from fdrflow.model.errors import StorageError, UnavailableError
from fdrflow.model.names import derive_id
from fdrstore import bulk
from fdrstore.dialects import dialect_of
from fdrstore.engines import explained
from fdrstore.ledger import outbox, runs
from fdrstore.warehouse.catalog import Catalog, listed, native_type
from fdrstore.warehouse.exports import exported_columns, select_exported
from fdrstore.warehouse.layout import SOURCES, View
from fdrstore.warehouse.statements import (
    Checksum,
    among,
    checksum,
    delete_all,
    delete_among,
    insert_columns,
    insert_rows,
)

RECEIPTS = "receipts"
OF_THE_LEDGER = "ledger"
"""The receipt that names the last debts to be paid, which any later ledger knows."""
RECEIPT_COLUMNS = {"name": sa.String(32), "definition": sa.String(32), "contents": sa.Text()}

_DECIDING = ("decisions", "batches", "retractions")

REBUILD = "`fdrflow verify --rebuild-warehouse`"


@dataclass(frozen=True)
class Receipt:
    """A digest of a table's columns or a view's query, and the checksum of a table's rows."""

    definition: str
    contents: str | None = None


def read_receipts(connection: sa.Connection, table: sa.Table) -> dict[str, Receipt]:
    return {name: Receipt(*rest) for name, *rest in connection.execute(sa.select(table))}


def write_receipts(
    connection: sa.Connection, table: sa.Table, receipts: Mapping[str, Receipt]
) -> None:
    delete_among(connection, table.c.name, receipts)
    insert_rows(connection, table, ({"name": name} | asdict(one) for name, one in receipts.items()))


@dataclass(frozen=True)
class SetAside:
    """How many decisions were copied, and to which table."""

    decisions: int
    table: str

    def __str__(self) -> str:
        return f"{self.decisions:,} decision(s) that the ledger lacks were copied to {self.table}"


def is_ahead(
    connection: sa.Connection, catalog: Catalog, layout: "Layout", ledger: sa.Connection
) -> bool:
    """Say whether the warehouse holds anything that the ledger has lost."""
    receipt = None
    if not catalog.missing(layout.receipts):
        receipt = read_receipts(connection, layout.receipts).get(OF_THE_LEDGER)
    if receipt:
        return not outbox.knows(ledger, (receipt.contents or "").split())
    return bool(foreign_runs(connection, catalog, layout.tables, ledger))


def foreign_runs(
    connection: sa.Connection,
    catalog: Catalog,
    tables: Mapping[str, sa.Table],
    ledger: sa.Connection,
) -> set[str]:
    """For a warehouse that an earlier release last wrote to."""
    named: set[str] = set()
    for table in (tables[name] for name in _DECIDING if name in tables):
        if "run_id" in catalog.columns(table):
            found = connection.scalars(sa.select(table.c.run_id).distinct())
            named.update(str(run_id) for run_id in found if run_id)
    foreign = named - runs.run_ids(ledger)
    # A backup that was taken during a run knows the run, but perhaps not all that it decided.
    unfinished, column = named - foreign - runs.finished_ids(ledger), tables["decisions"].c
    if unfinished and {"run_id", "decision_id"} <= set(catalog.columns(tables["decisions"])):
        counts = sa.select(column.run_id, sa.func.count(column.decision_id.distinct()))
        for condition in among(column.run_id, unfinished):
            found_counts = connection.execute(counts.where(condition).group_by(column.run_id))
            foreign |= {
                run
                for run, number in found_counts
                if number > sum(runs.verdict_counts(ledger, run).values())
            }
    return foreign


def set_aside(
    connection: sa.Connection,
    catalog: Catalog,
    table: sa.Table,
    ledger: sa.Connection,
    owed_runs: Collection[str],
) -> SetAside | None:
    """Copy the decisions that the ledger lacks to a new table, but for those of `owed_runs`.

    One that another run has made again counts as lacking, since its verdict may differ.
    """
    present, retyped = catalog.columns(table), {one.name for one in catalog.retyped(table)}
    if "decision_id" not in present:
        identity = [name for name in ("family", "epoch", "sequence", "run_id") if name in present]
    else:
        identity = [name for name in ("decision_id", "run_id", "verdict") if name in present]
    if not identity:
        return None
    text = native_type(sa.Text(), catalog.dialect)
    # Whatever a retyped column holds can be kept as text.
    columns = [
        sa.cast(column, text).label(column.name) if column.name in retyped else column
        for column in table.c
        if column.name in present
    ]
    exported = select_exported("decisions").subquery()
    stored = bulk.stream(ledger, sa.select(*(exported.c[name] for name in identity)))
    known = {tuple(row.values()) for row in stored}
    lacking = [
        row
        for row in bulk.stream(connection, sa.select(*columns))
        if tuple(row[name] for name in identity) not in known and row.get("run_id") not in owed_runs
    ]
    if not lacking:
        return None
    names = (f"{table.name}_set_aside_{number}" for number in count(1))
    copy = sa.Table(
        next(name for name in names if not catalog.has(name)),
        sa.MetaData(schema=table.schema),
        *(sa.Column(column.name, column.type) for column in columns),
        sa.Column("place", sa.Integer, primary_key=catalog.dialect.has_keys, autoincrement=False),
    )
    catalog.create(copy)
    numbered = (row | {"place": place} for place, row in enumerate(lacking, 1))
    return SetAside(insert_rows(connection, copy, numbered), copy.fullname)


@dataclass(frozen=True)
class Layout:
    """A warehouse's tables by their short names, and its views by their whole names."""

    tables: Mapping[str, sa.Table]
    views: Mapping[str, View]
    receipts: sa.Table


@dataclass
class Published:
    """How many decisions were written, and a sentence for each repair."""

    decisions: int = 0
    repairs: list[str] = field(default_factory=list)
    set_aside: SetAside | None = None
    stamp: str = ""


def definition_of(connection: sa.Connection, table: sa.Table) -> str:
    return derive_id(
        table.c.keys(), bool(table.primary_key), dialect_of(connection).hash_version(connection)
    )


class Publication:
    """Whichever of its statements fails, and whichever were committed, the next one completes."""

    def __init__(
        self,
        connection: sa.Connection,
        catalog: Catalog,
        layout: Layout,
        ledger: sa.Connection,
        debts: Sequence[str] = (),
    ) -> None:
        self._connection = connection
        self._catalog = catalog
        self._layout = layout
        self._ledger = ledger
        self._published = Published()
        catalog.reshape(layout.receipts, {})
        self._before = read_receipts(connection, layout.receipts)
        self._after: dict[str, Receipt] = {}
        if debts:  # First, since not every warehouse takes back the rows of a publish that fails.
            write_receipts(
                connection, layout.receipts, {OF_THE_LEDGER: Receipt("", " ".join(debts))}
            )

    def write_owed(self, owed: Mapping[str, set[str]], *, is_untouched: bool = False) -> Published:
        """If nobody has changed it since the last publish, its receipts are taken at their word."""
        tables = self._layout.tables
        sums = ((name, self._checksum_if_sound(name, is_untouched)) for name in tables)
        sound = {name: found for name, found in sums if found}
        self._refill([name for name in tables if name not in sound], owed)
        behind = False
        for name, before in sound.items():
            after = self._replace_runs(name, owed[name], before) if name in owed else before
            if name in owed or not is_untouched:
                behind |= after.rows != _ledger_rows(self._ledger, name)
        if behind:
            # Its receipts are as old as its rows, and rows that have changed since are not counted.
            self._published.repairs.append(
                "The warehouse was out of step with the ledger, as after a restore from a backup, "
                "and was filled again."
            )
            self._refill(list(sound), owed, reshape=False)
        return self._finish()

    def write_all(self, owed: Mapping[str, set[str]]) -> Published:
        self._refill(list(self._layout.tables), owed)
        return self._finish()

    def _checksum_if_sound(self, name: str, is_untouched: bool) -> Checksum | None:
        """Sum up a table if it is as we left it. Note the damage to one that we had finished."""
        table, receipt = self._layout.tables[name], self._before.get(name)
        if receipt is None or receipt.definition != definition_of(self._connection, table):
            return None
        if not self._catalog.has(table.name):
            damage = "was missing"
        elif is_untouched and self._catalog.dialect.in_a_file:
            return Checksum.parse(receipt.contents or "")
        elif missing := self._catalog.missing(table):
            damage = f"had lost {listed(missing)}"
        elif retyped := self._catalog.retyped(table):
            damage = f"had the wrong type for {listed(retyped)}"
        elif is_untouched:  # A server's counters miss a change of columns.
            return Checksum.parse(receipt.contents or "")
        elif str(found := checksum(self._connection, table)) == receipt.contents:
            return found
        else:
            damage = "did not hold what was last published" if found.rows else "was empty"
        self._published.repairs.append(
            f"The warehouse's {table.fullname} {damage}, and was filled again from the ledger."
        )
        return None

    def _refill(
        self, names: list[str], owed: Mapping[str, set[str]], *, reshape: bool = True
    ) -> None:
        connection, tables = self._connection, self._layout.tables
        if "decisions" in names:
            undone = owed.get("decisions", set())
            kept = set_aside(connection, self._catalog, tables["decisions"], self._ledger, undone)
            self._published.set_aside = kept
        if reshape:
            self._reshape([tables[name] for name in names])
        for name in names:
            delete_all(connection, tables[name])
            written = insert_columns(connection, tables[name], exported_columns(self._ledger, name))
            self._note(name, written, checksum(connection, tables[name]))

    def _reshape(self, tables: Iterable[sa.Table]) -> None:
        # A view follows a table or a column that was renamed, so any doubt about those renews it.
        in_doubt = False
        for table in tables:
            in_doubt = True
            retyped = self._catalog.retyped(table)
            try:
                with explained("the warehouse"):
                    self._catalog.reshape(table, self._layout.views)
            except StorageError as error:
                if not retyped or isinstance(error, UnavailableError):
                    raise
                raise StorageError(
                    f"{error}. {table.fullname} has the wrong type for {listed(retyped)}: drop "
                    f"whatever keeps it from being changed back, and run {REBUILD}"
                ) from None
            self._catalog.index_runs(table)
        for name, query in self._layout.views.items():
            options = {"literal_binds": True}
            text = query.compile(dialect=self._connection.dialect, compile_kwargs=options)
            # The name may be longer than a receipt's.
            key = derive_id(name)
            self._after[key] = Receipt(derive_id(str(text)), f"the view {name}")
            if in_doubt or self._before.get(key) != self._after[key] or not self._catalog.has(name):
                self._catalog.define_view(name, query)

    def _replace_runs(self, name: str, run_ids: set[str], before: Checksum) -> Checksum:
        connection, table = self._connection, self._layout.tables[name]
        replaced = checksum(connection, table, run_ids)
        if replaced.rows:
            delete_among(connection, table.c.run_id, run_ids)
        of_runs = (exported_columns(self._ledger, name, one) for one in sorted(run_ids))
        written = insert_columns(connection, table, chain.from_iterable(of_runs))
        after = before - replaced + checksum(connection, table, run_ids)
        self._note(name, written, after)
        return after

    def _note(self, name: str, written: int, contents: Checksum) -> None:
        definition = definition_of(self._connection, self._layout.tables[name])
        self._after[name] = Receipt(definition, str(contents))
        if name == "decisions":
            self._published.decisions = written

    def _finish(self) -> Published:
        changed = {name: one for name, one in self._after.items() if self._before.get(name) != one}
        write_receipts(self._connection, self._layout.receipts, changed)
        if self._published.set_aside:
            self._published.repairs.append(f"{self._published.set_aside}.")
        return self._published


def _ledger_rows(ledger: sa.Connection, name: str) -> int:
    rows = SOURCES[name].subquery()
    return ledger.scalar(sa.select(sa.func.count()).select_from(rows)) or 0
