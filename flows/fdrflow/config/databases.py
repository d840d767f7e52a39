"""The databases that a configuration names."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from fdrflow.config import secrets
from fdrflow.config.connectors import connection_of
from fdrflow.config.keys import Config, Source, WarehouseSection
from fdrflow.model.errors import UsageError
from fdrstore.dialects import dialect_of
from fdrstore.engines import Url, database_file, parse_url
from fdrstore.ledger.database import Ledger

if TYPE_CHECKING:
    from fdrstore.warehouse.writer import Warehouse


def database_url(config: Config, template: str, key: str) -> Url:
    return parse_url(secrets.expand(template, secret=True), config.folder, key)


def database_of(
    config: Config, section: Source | WarehouseSection, key: str
) -> tuple[Url, dict[str, Any]]:
    """Return its URL and its driver's arguments."""
    if not section.block:
        return database_url(config, section.url or "", key), driver_arguments(section.connect_args)
    url, of_block = connection_of(section.block)
    return parse_url(url, config.folder, "block"), driver_arguments(of_block | section.connect_args)


def driver_arguments(connect_args: Mapping[str, Any]) -> dict[str, Any]:
    """Resolve each `${NAME}` in `connect_args`, and keep all their text out of messages."""

    def resolved(value: object) -> object:
        if isinstance(value, Mapping):
            return driver_arguments(value)
        if isinstance(value, list):
            return [resolved(item) for item in value]
        if not isinstance(value, str):
            return value
        text = secrets.expand(value, secret=True)
        # Each driver has its own names for what is secret, so any value may be.
        secrets.hide(text, quote(text, safe=""))
        return text

    return {key: resolved(value) for key, value in connect_args.items()}


def open_ledger(config: Config) -> Ledger:
    url = database_url(config, config.state, "state")
    dialect = dialect_of(url)
    if not dialect.holds_ledger or (dialect.in_a_file and not database_file(url)):
        raise UsageError(
            "`state` must be a SQLite file (sqlite:///state.db) or a PostgreSQL database"
        )
    return Ledger(url)


def open_warehouse(config: Config) -> "Warehouse":
    from fdrstore.warehouse.writer import Warehouse

    section = config.warehouse
    url, arguments = database_of(config, section, "warehouse.url")
    if section.prefix.lower() == "ledger_":
        raise UsageError('warehouse.prefix: "ledger_" is taken by the ledger\'s own tables')
    return Warehouse(
        url,
        schema=section.database_schema,
        prefix=section.prefix,
        timeout=config.delivery.timeout_seconds,
        connect_args=arguments,
        stall_timeout=section.timeout_seconds,
    )
