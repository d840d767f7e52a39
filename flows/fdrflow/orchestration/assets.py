"""The tables that a night reads and writes, as Prefect assets under prefect-dbt's keys."""

import re
from contextlib import suppress

from fdrflow.config.databases import database_of
from fdrflow.config.keys import Config, Source, WarehouseSection
from fdrflow.model.errors import Error
from fdrstore.dialects import relation_of
from fdrstore.warehouse.layout import COLUMNS

_NOT_IN_A_KEY = re.compile(r"""[\s\0#?&%"'<>\[\]{}|\\^`]""")


def published(config: Config) -> list[str]:
    """Return the keys of the warehouse's tables."""
    section = config.warehouse
    return _keys(config, section, [section.prefix + name for name in COLUMNS])


def read(config: Config) -> list[str]:
    """Return the keys of the tables that sources name."""
    return [
        key
        for source in config.sources
        if source.table
        for key in _keys(config, source, [source.table])
    ]


def _keys(config: Config, section: Source | WarehouseSection, tables: list[str]) -> list[str]:
    with suppress(Error):  # The step that uses it will say what is wrong.
        url = database_of(config, section, "url")[0]
        keys = (relation_of(url, section.database_schema, table) for table in tables)
        return [_NOT_IN_A_KEY.sub("_", key)[:512] for key in keys]
    return []
