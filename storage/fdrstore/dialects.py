"""All that differs between databases: a `Dialect` for each, and the defaults for any other."""

import marshal
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from importlib import import_module
from importlib.util import find_spec
from pathlib import PurePath
from typing import Any, Literal, NamedTuple

import sqlalchemy as sa
from sqlalchemy import func

ColumnType = sa.types.TypeEngine[Any]
_Sql = sa.ColumnElement[Any]

# Keeps a sum of hashes over billions of rows within 64 bits.
_MODULUS = sa.literal_column("2147483647", sa.Integer)


class Use(NamedTuple):
    """What a connection is opened for."""

    url: sa.URL
    timeout: float
    read_only: bool

    @property
    def to_connect(self) -> int:
        return max(2, round(min(self.timeout, 30)))

    def unless_in_url(self, **arguments: Any) -> dict[str, Any]:
        return {key: value for key, value in arguments.items() if key not in self.url.query}


@dataclass(frozen=True, eq=False, kw_only=True)
class Dialect:
    # Connections
    extra: str | None = None
    """The extra of fdrflow that installs its driver."""
    in_a_file: bool = False
    reuses_engine: bool = False
    """Off by default, since a dialect may log in as its engine is built, and a login expires."""
    driver_arguments: Callable[[Use], dict[str, Any]] = lambda use: {}
    opening: Callable[[Use], list[str]] = lambda use: []
    """What it is told as a transaction begins, whatever its own defaults are."""

    # As the ledger
    holds_ledger: bool = False
    advisory_locks: bool = False
    ledger_isolation: Mapping[bool, str] = field(default_factory=dict)
    """By whether the transaction only reads."""
    code_point_collation: str | None = None

    # As a source
    most_keys: int = 900
    """How many values one statement may list."""
    unnamed_utc_type: int | None = None
    """The driver's code for instants that come in the session's zone, with no zone named."""
    instant_literal: ColumnType | None = None

    # Types
    time_as_text: bool = False
    time_type: Callable[[], ColumnType | None] = lambda: None
    text_type: Callable[[sa.String], ColumnType] = lambda kind: kind
    had_other_types: bool = False
    """Whether the releases that declared no keys may have given its columns lossy types."""

    # As the warehouse
    fragile_file: bool = False
    """A file whose creation was cut short never opens, and a ? in its path misplaces its log."""
    database_is_schema: bool = False
    default_schema: str = ""
    dbt_adapter: str | None = None
    """Where dbt calls it something else."""
    lists_schemas: bool = False
    """Whether a schema is looked for in the list of them all, in any case."""
    has_keys: bool = False
    """Whether it enforces a primary key."""
    key_text: Callable[[], ColumnType | None] = lambda: None
    """The type of a family's name in a key, where its usual text will not do."""
    names_query: str = ""
    """Lists the tables and views of `:schema`, in place of its dialect's own way."""
    scans_rows: bool = False
    """Whether it needs an index to delete a run's rows."""
    replaces_view: Literal["always", "never", "copying grants", "altering", "if extended"] = (
        "always"
    )
    inserts: Literal["records", "tuples", "arrow", "values", "json"] = "records"
    json_rows: str = ""
    """Makes rows of `:staged`, a JSON list of lists of text, and `json_cell` takes a cell."""
    json_cell: str = ""
    row_hash: Callable[[sa.Connection, Sequence[_Sql]], _Sql] = lambda *_: sa.literal_column("0")
    """With no hash, only the rows are counted."""
    hash_version: Callable[[sa.Connection], str] = lambda connection: ""
    """Changes whenever its hash function may have."""


def _sqlite_hash(connection: sa.Connection, columns: Sequence[_Sql]) -> _Sql:
    driver = connection.connection.driver_connection
    assert driver is not None
    # Later versions of this format write equal values differently if they are the same object.
    driver.create_function("fdrflow_hash", -1, lambda *row: zlib.crc32(marshal.dumps(row, 2)))
    return func.fdrflow_hash(*columns)


def _postgresql_arguments(use: Use) -> dict[str, Any]:
    # Behind PgBouncer, a prepared statement would stay in a session that others get next.
    unprepared = {"prepare_threshold": None} if use.url.get_driver_name() == "psycopg" else {}
    return use.unless_in_url(connect_timeout=use.to_connect, keepalives_idle=60, **unprepared)


def _postgresql_opening(use: Use) -> list[str]:
    # All are LOCAL, since a pooler gives the session to someone else after the transaction.
    settings = [
        f"SET LOCAL lock_timeout = {round(use.timeout * 1000)}",
        # The keep-alive lets the server free the locks of a host that has vanished.
        "SET LOCAL tcp_keepalives_idle = 60",
        # A transaction waits idle while it holds a delivery's lock, or while we decide.
        "SET LOCAL idle_in_transaction_session_timeout = 0",
        "SET LOCAL extra_float_digits = 3",
        "SET LOCAL TIME ZONE 'UTC'",
    ]
    if use.read_only:
        settings.append("SET TRANSACTION READ ONLY")
    return ["; ".join(settings)]


def _postgresql_hash(connection: sa.Connection, columns: Sequence[_Sql]) -> _Sql:
    if (connection.dialect.server_version_info or ()) < (14,):
        return func.hashtext(sa.cast(func.row(*columns), sa.Text))
    # Hashed again, or the sum would not show two rows that have swapped a value.
    return func.hashint4(func.hash_record(func.row(*columns)))


def _mysql_opening(use: Use) -> list[str]:
    seconds = max(1, round(use.timeout))
    return [
        f"SET time_zone = '+00:00', sql_safe_updates = 0, lock_wait_timeout = {seconds}, "
        f"innodb_lock_wait_timeout = {seconds} /*!80000 , information_schema_stats_expiry = 0 */",
        f"SET SESSION TRANSACTION READ {'ONLY' if use.read_only else 'WRITE'}",
    ]


def _mysql_text(kind: sa.String) -> ColumnType:
    from sqlalchemy.dialects import mysql

    # Its usual collations would make one family of `Web` and `web`, or of `cafe` and `café`.
    exact: dict[str, Any] = {"charset": "utf8mb4", "collation": "utf8mb4_bin"}
    return mysql.VARCHAR(kind.length, **exact) if kind.length else mysql.LONGTEXT(**exact)


def _redshift_hash(connection: sa.Connection, columns: Sequence[_Sql]) -> _Sql:
    # A null would make the whole chain null, so a number stands for it.
    parts = (func.coalesce(func.fnv_hash(column), _MODULUS) for column in columns)
    start: _Sql = sa.cast(_MODULUS, sa.BigInteger)
    return func.mod(reduce(lambda seed, part: func.fnv_hash(part, seed), parts, start), _MODULUS)


DIALECTS = {
    "sqlite": Dialect(
        in_a_file=True,
        reuses_engine=True,
        driver_arguments=lambda use: {"timeout": use.timeout, "check_same_thread": False},
        opening=lambda use: [
            # A read that is upgraded to a write would ignore the busy time-out.
            "BEGIN" if use.read_only else "BEGIN IMMEDIATE",
            f"PRAGMA query_only = {int(use.read_only)}",
            # In kilobytes. A large write touches the pages of its indexes in no order.
            f"PRAGMA cache_size = -{16_000 if use.read_only else 96_000}",
        ],
        holds_ledger=True,
        time_as_text=True,
        scans_rows=True,
        has_keys=True,
        replaces_view="never",
        inserts="tuples",
        row_hash=_sqlite_hash,
    ),
    "duckdb": Dialect(
        in_a_file=True,
        reuses_engine=True,
        driver_arguments=lambda use: {"read_only": use.read_only and names_a_file(use.url)},
        fragile_file=True,
        default_schema="main",
        has_keys=True,
        inserts="arrow",
        row_hash=lambda _, columns: func.mod(func.hash(*columns), _MODULUS),
        hash_version=lambda _: import_module("duckdb").__version__,
    ),
    "postgresql": Dialect(
        reuses_engine=True,
        driver_arguments=_postgresql_arguments,
        opening=_postgresql_opening,
        holds_ledger=True,
        advisory_locks=True,
        # A writer must see what was committed while it waited for its lock.
        ledger_isolation={True: "REPEATABLE READ", False: "READ COMMITTED"},
        code_point_collation="C",
        scans_rows=True,
        has_keys=True,
        default_schema="public",
        dbt_adapter="postgres",
        replaces_view="if extended",
        row_hash=_postgresql_hash,
        hash_version=lambda connection: str((connection.dialect.server_version_info or ())[:1]),
    ),
    "mysql": Dialect(
        extra="mysql",
        driver_arguments=lambda use: use.unless_in_url(
            connect_timeout=use.to_connect, charset="utf8mb4"
        ),
        opening=_mysql_opening,
        unnamed_utc_type=7,  # TIMESTAMP
        time_type=lambda: import_module("sqlalchemy.dialects.mysql").DATETIME(fsp=6),
        text_type=_mysql_text,
        scans_rows=True,
        had_other_types=True,
        has_keys=True,
        key_text=lambda: _mysql_text(sa.String(255)),
        row_hash=lambda _, columns: func.crc32(func.concat_ws(",", *map(func.quote, columns))),
    ),
    "snowflake": Dialect(
        extra="snowflake",
        driver_arguments=lambda use: use.unless_in_url(
            login_timeout=use.to_connect, timezone="UTC"
        ),
        lists_schemas=True,
        replaces_view="copying grants",
        inserts="values",
        row_hash=lambda _, columns: func.mod(func.hash(*columns), _MODULUS),
    ),
    "bigquery": Dialect(
        extra="bigquery",
        instant_literal=sa.TIMESTAMP(),  # It compares no DATETIME with one.
        time_type=sa.TIMESTAMP,  # The other type is a time with no zone.
        database_is_schema=True,  # A view must name its tables' dataset.
        inserts="json",
        json_rows="UNNEST(JSON_QUERY_ARRAY(:staged)) AS cells",
        json_cell="JSON_VALUE(cells, '$[{}]')",
        row_hash=lambda _, columns: func.mod(
            func.farm_fingerprint(func.to_json_string(func.struct(*columns))), _MODULUS
        ),
    ),
    "databricks": Dialect(
        extra="databricks",
        opening=lambda use: ["SET TIME ZONE 'UTC'"],
        most_keys=250,  # It takes 256 parameters in a statement.
        time_type=sa.TIMESTAMP,  # The other type is a time with no zone.
        lists_schemas=True,
        replaces_view="altering",  # Replacing a view would drop its grants.
        inserts="json",
        json_rows="(SELECT explode(from_json(:staged, 'array<array<string>>')) AS cells) AS staged",
        json_cell="cells[{}]",
        row_hash=lambda _, columns: func.mod(func.xxhash64(*columns), _MODULUS),
    ),
    "redshift": Dialect(
        extra="redshift",
        # It would otherwise send a double with 15 digits, and that needs 17.
        opening=lambda use: ["SET timezone TO 'UTC'", "SET extra_float_digits TO 2"],
        # Its TEXT holds 256 bytes.
        text_type=lambda kind: sa.String(65_535) if isinstance(kind, sa.Text) else kind,
        lists_schemas=True,
        inserts="values",
        row_hash=_redshift_hash,
        names_query=(
            "SELECT table_name FROM information_schema.tables "
            "WHERE table_schema = lower(coalesce(:schema, current_schema()))"
        ),
        default_schema="public",
    ),
}
DIALECTS["mariadb"] = DIALECTS["mysql"]
_UNKNOWN = Dialect()

# Access denied; an unknown database, column or function; a write in a read-only transaction.
_MYSQL_MISTAKES = (1044, 1045, 1049, 1054, 1142, 1143, 1305, 1792)


def dialect_named(name: str) -> Dialect:
    return DIALECTS.get(name, _UNKNOWN)


def dialect_of(database: sa.URL | sa.Connection) -> Dialect:
    url = database if isinstance(database, sa.URL) else database.engine.url
    return dialect_named(url.get_backend_name())


def names_a_file(url: sa.URL) -> bool:
    name = url.database or ":memory:"
    return dialect_of(url).in_a_file and not name.startswith((":memory:", "md:"))


def relation_of(url: sa.URL, schema: str | None, table: str) -> str:
    """Name a table as dbt does: adapter://database/schema/table."""
    kind = dialect_of(url)
    database, _, in_url = (url.database or "").partition("/")
    if kind.in_a_file:
        database, in_url = PurePath(url.database or "").stem, ""
    elif kind.database_is_schema:
        database, in_url = url.host or "", database
    elif "catalog" in url.query:
        database, in_url = str(url.query["catalog"]), str(url.query.get("schema", ""))
    parts = [database, schema or in_url or kind.default_schema]
    named = table.split(".")
    parts = [*parts[: max(3 - len(named), 0)], *named]
    return f"{kind.dbt_adapter or url.get_backend_name()}://{'/'.join(filter(None, parts))}"


def with_driver(url: sa.URL) -> sa.URL:
    """Name the driver that we install, where the URL names none."""
    if url.drivername in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if url.drivername in ("mysql", "mariadb") and not find_spec("MySQLdb"):
        return url.set(drivername=f"{url.drivername}+pymysql")
    return url


def diagnosis(cause: BaseException) -> tuple[str, bool]:
    """Return a driver's error in one line, and whether it is known to be a mistake that lasts."""
    # SQLite and MySQL call a mistake in a query an operational error too.
    text, lasts = str(cause), getattr(cause, "sqlite_errorname", "") == "SQLITE_ERROR"
    if type(cause).__module__.startswith(("pymysql", "MySQLdb")) and len(cause.args) == 2:
        text, lasts = cause.args[1], cause.args[0] in _MYSQL_MISTAKES
    # Snowflake's first line says only that there was an error.
    first, _, rest = text.strip().partition("\n")
    if first.endswith("error:"):
        first += " " + rest.partition("\n")[0]
    return first or type(cause).__name__, lasts
