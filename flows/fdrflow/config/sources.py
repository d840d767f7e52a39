"""The keys of `[[sources]]`."""

import codecs
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    field_validator,
    model_validator,
)

from fdrflow.config.section import Positive, Section, TimeZone, refuse_unknown
from fdrflow.domain.fields import FIELDS, OUTCOMES

Format = Literal["growthbook", "statsig", "optimizely", "tea-tasting", "spotify-confidence"]
PScale = Literal["fraction", "percent", "confidence", "log10"]
SELECTS_ON_RESULTS = "keeping rows for their results voids the guarantee"


def _as_texts(given: object) -> list[str]:
    """Take one value or several. TOML makes a number of a name such as 0."""
    values = given if isinstance(given, list) else [given]
    if not values or any(isinstance(value, dict | list) for value in values):
        raise ValueError("should be a value, or a list of values")
    return [str(value) for value in values]


Texts = Annotated[list[str], BeforeValidator(_as_texts)]

RESULTS = "results"
"""The source that a call from Python passes. Declared with no path, it only says how to read."""


class Reading(Section):
    """How to read a file or table. One-file commands take these keys through `--set`."""

    format: Format | None = None
    family: str | None = None
    columns: dict[str, str] = {}
    constants: dict[str, Any] = {}
    version: str | None = None
    snapshot: str | None = None
    filter: dict[str, Texts] = {}
    baseline: Texts = []
    id_from_filename: bool = False
    completed_at_from: Literal["filename", "first_seen"] | None = None
    encoding: str | None = None
    separator: Annotated[str, Field(pattern=r'^[^"\r\n]$')] | None = None
    sheet: str | None = None
    json_path: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    p_scale: PScale | None = None
    effect_scale: Literal["difference", "ratio"] | None = None
    confidence_level: float | None = None
    timezone: TimeZone | None = None

    @field_validator("columns", "constants")
    @classmethod
    def _known_columns(cls, given: dict[str, Any]) -> dict[str, Any]:
        try:
            refuse_unknown(given, FIELDS, "column")
        except ValueError as error:
            raise ValueError(f'{error}. Write ours = "theirs"') from None
        return given

    @field_validator("filter")
    @classmethod
    def _no_outcomes(cls, given: dict[str, list[str]]) -> dict[str, list[str]]:
        if outcomes := given.keys() & set(OUTCOMES):
            raise ValueError(f"{min(outcomes)} is an outcome, and {SELECTS_ON_RESULTS}")
        return given

    @field_validator("confidence_level")
    @classmethod
    def _level_as_fraction(cls, level: float) -> float:
        fraction = level / 100 if level > 1 else level
        if not 0.5 <= fraction < 1:
            raise ValueError("should be from 0.5 to just under 1, such as 0.95")
        return fraction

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
        if bool(self.path) == bool(self.url) and (self.path or self.name != RESULTS):
            raise ValueError("give either `path`, or `url` with `table` or `query`")
        if self.url and bool(self.table) == bool(self.query):
            raise ValueError("a source with a `url` needs either `table` or `query`")
        for_files = {"id_from_filename", "encoding", "separator", "sheet", "json_path"}
        for_sql = {"table", "database_schema", "query", "connect_args", "cursor", "lookback_days"}
        if misplaced := self.model_fields_set & (for_files if self.url else for_sql):
            key = min(misplaced).removeprefix("database_")
            raise ValueError(
                f"`{key}` does not apply to a source with a `{'url' if self.url else 'path'}`"
            )
        if self.url and self.completed_at_from == "filename":
            raise ValueError('a `url` has no file name; use `completed_at_from = "first_seen"`')
        return self
