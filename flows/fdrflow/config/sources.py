"""The keys of `[[sources]]`."""

import codecs
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    field_validator,
    model_validator,
)

from fdrflow.config.section import Positive, Section, TimeZone, refuse_unknown
from fdrflow.domain.fields import FIELDS


class Reading(Section):
    """How to read a file or table. One-file commands take these keys through `--set`."""

    family: str | None = None
    columns: dict[str, str] = {}
    constants: dict[str, Any] = {}
    version: str | None = None
    id_from_filename: bool = False
    encoding: str | None = None
    separator: Annotated[str, Field(pattern=r'^[^"\r\n]$')] | None = None
    sheet: str | None = None
    json_path: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    p_scale: Literal["fraction", "percent"] = "fraction"
    timezone: TimeZone | None = None

    @field_validator("columns", "constants")
    @classmethod
    def _known_columns(cls, given: dict[str, Any]) -> dict[str, Any]:
        try:
            refuse_unknown(given, FIELDS, "column")
        except ValueError as error:
            raise ValueError(f'{error}. Write ours = "theirs"') from None
        return given

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str) -> str:
        try:
            b"a".decode(name, "ignore")
        except LookupError:
            raise ValueError(f'unknown encoding {name!r}; use a name like "cp1252"') from None
        return codecs.lookup(name).name


class Source(Reading):
    name: str = ""
    path: str | None = None
    url: str | None = Field(default=None, repr=False)
    table: str | None = None
    database_schema: str | None = Field(default=None, alias="schema")
    query: str | None = Field(default=None, repr=False)
    connect_args: dict[str, Any] = Field(default={}, repr=False)
    cursor: str | None = None
    lookback_days: Positive = 7
    stale_after_days: Positive = 14

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.path) == bool(self.url):
            raise ValueError("give either `path`, or `url` with `table` or `query`")
        if self.url and bool(self.table) == bool(self.query):
            raise ValueError("a source with a `url` needs either `table` or `query`")
        for_files = {"id_from_filename", "encoding", "separator", "sheet", "json_path"}
        for_sql = {"table", "database_schema", "query", "connect_args", "cursor", "lookback_days"}
        if misplaced := self.model_fields_set & (for_sql if self.path else for_files):
            key = min(misplaced).removeprefix("database_")
            raise ValueError(
                f"`{key}` does not apply to a source with a `{'path' if self.path else 'url'}`"
            )
        return self
