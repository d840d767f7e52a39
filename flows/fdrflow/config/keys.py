"""The keys of `fdrflow.toml`. docs/configuration.md describes each one."""

import codecs
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    PrivateAttr,
    field_validator,
    model_validator,
)

import fdrcore
from fdrflow.model.fields import FIELDS, OUTCOMES, WITNESS_FIELDS
from fdrflow.model.metrics import Metrics, MetricSection
from fdrflow.model.names import name_key, stored_name
from fdrflow.model.records import Margin
from fdrflow.model.wording import suggestion

Format = Literal[
    "growthbook", "statsig", "optimizely", "tea-tasting", "spotify-confidence", "statsig-pulse"
]
PScale = Literal["fraction", "percent", "confidence", "log10"]
SELECTS_ON_RESULTS = "keeping rows for their results voids the guarantee"


def refuse_unknown(keys: Iterable[str], known: Iterable[str], kind: str = "key") -> None:
    choices = sorted(known)
    for key in keys:
        if key not in choices:
            hint = suggestion(key, choices) or f"; the choices are {', '.join(choices)}"
            raise ValueError(f"unknown {kind} {key!r}{hint}")


def time_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggestion(name, available_timezones()) or '; use a name like "Europe/Paris"'
        raise ValueError(f"unknown time zone {name!r}{hint}") from None
    return name


_TOP_LEVEL = {"state", "timezone", "allow_new_families"}


TimeZone = Annotated[str, AfterValidator(time_zone)]

OneOrMore = Annotated[list[str], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]

Positive = Annotated[float, Field(gt=0, le=1e6)]

Count = Annotated[int, Field(gt=0)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, hide_input_in_errors=True)

    @classmethod
    def keys(cls) -> set[str]:
        return {field.alias or name for name, field in cls.model_fields.items()}

    @model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            if misplaced := (given.keys() & _TOP_LEVEL) - cls.keys():
                key = min(misplaced)
                raise ValueError(f"`{key}` belongs at the top of the file, above every [section]")
            refuse_unknown(given, cls.keys())
        return given


def _as_texts(given: object) -> list[str]:
    """Take one value or several. TOML makes a number of a name such as 0."""
    values = given if isinstance(given, list) else [given]
    if not values or any(isinstance(value, dict | list) for value in values):
        raise ValueError("should be a value, or a list of values")
    return [str(value) for value in values]


Texts = Annotated[list[str], BeforeValidator(_as_texts)]


RESULTS = "results"
"""The source that a call from Python passes. Declared with no path, it only says how to read."""


class ReadSettings(Section):
    """How to read a file or table. One-file commands take these keys through `--set`."""

    format: Format | None = None
    family: str | None = None
    columns: dict[str, str] = {}
    constants: dict[str, Any] = {}
    version: str | None = None
    snapshot: str | None = None
    cumulative: bool = True
    filter: dict[str, Texts] = {}
    add_up: Texts = []
    ignore: Texts = []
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
    one_sided: bool | None = None
    spread: Literal["deviation", "standard_error"] | None = None
    timezone: TimeZone | None = None

    @field_validator("columns", "constants")
    @classmethod
    def _known_columns(cls, given: dict[str, Any]) -> dict[str, Any]:
        try:
            refuse_unknown(given, FIELDS | WITNESS_FIELDS, "column")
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

    @model_validator(mode="after")
    def _days_have_dates(self) -> Self:
        if not (self.cumulative or self.snapshot):
            raise ValueError(
                "`cumulative = false` needs `snapshot`, the column that dates each day"
            )
        return self

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str) -> str:
        try:
            b"a".decode(name, "ignore")
        except LookupError:
            raise ValueError(f'unknown encoding {name!r}; use a name like "cp1252"') from None
        return codecs.lookup(name).name


APIS = {
    "growthbook": "https://api.growthbook.io/api/v1",
    "statsig": "https://statsigapi.net/console/v1",
}
"""The platforms that can be asked, each with the address of its hosted service."""
_FOR_API = {"api_key", "write_back"}
_FOR_FILES = {"id_from_filename", "encoding", "separator", "sheet", "json_path"}
_FOR_SQL = {"table", "database_schema", "query", "connect_args", "cursor", "lookback_days"}


class Source(ReadSettings):
    name: str = ""
    path: str | None = None
    url: str | None = Field(default=None, repr=False)
    block: str | None = None
    api: str | None = None
    api_key: str | None = Field(default=None, repr=False)
    write_back: bool = False
    timeout_seconds: Positive | None = None
    table: str | None = None
    database_schema: str | None = Field(default=None, alias="schema")
    query: str | None = Field(default=None, repr=False)
    connect_args: dict[str, Any] = Field(default={}, repr=False)
    cursor: str | None = None
    lookback_days: Positive = 7
    stale_after_days: Positive = 14

    @property
    def has_place(self) -> bool:
        """Say whether it names a place to read, and not only how to read what a caller passes."""
        return bool(self.path or self.url or self.block or self.api)

    @property
    def reading(self) -> ReadSettings:
        """Return the settings by which this source's rows are read.

        An API's rows are in fdrflow's own columns, and secondary unless they have a role.
        """
        known = {
            "format": None,
            "snapshot": "ds",
            "effect_scale": "difference",
            "constants": {"role": "secondary"},
        }
        return self.model_copy(update=known) if self.api else self

    @field_validator("api")
    @classmethod
    def _plain_address(cls, address: str) -> str:
        if not re.fullmatch(r"https?://[^/@?#\s]+(/[^?#\s]*)?", address):
            raise ValueError('should be like "https://api.growthbook.io/api/v1", with no key in it')
        return address

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        places = [key for key in ("path", "url", "block", "api") if getattr(self, key)]
        if len(places) > 1 or not (places or self.name == RESULTS):
            raise ValueError("give either `path`, or `url` with `table` or `query`, or `api`")
        kind, is_sql = (*places, "path")[0], bool(self.url or self.block)
        if is_sql and bool(self.table) == bool(self.query):
            raise ValueError(f"a source with a `{kind}` needs either `table` or `query`")
        if self.api and not (self.api_key and self.format in APIS):
            raise ValueError('`api` needs an `api_key`, and `format = "growthbook"` or `"statsig"`')
        foreign = _FOR_API | (_FOR_FILES if is_sql else _FOR_SQL)
        if self.api:
            foreign = _FOR_SQL | ReadSettings.keys() - {"format", "family", "filter"}
        if misplaced := self.model_fields_set & foreign:
            key = min(misplaced).removeprefix("database_")
            raise ValueError(
                f"`{key}` does not apply to a source with {'an' if self.api else 'a'} `{kind}`"
            )
        if is_sql and self.completed_at_from == "filename":
            raise ValueError('a `url` has no file name; use `completed_at_from = "first_seen"`')
        return self


def parameter_names() -> set[str]:
    return {key for name in fdrcore.names() for key in fdrcore.lookup(name).parameter_names()}


def _margin(given: object) -> Margin:
    text = str(given).strip()
    with suppress(ValueError):
        if 0 <= (size := float(text.removesuffix("%"))) < math.inf:
            return Margin(size / 100, True) if text.endswith("%") else Margin(size, False)
    raise ValueError(
        'should be the loss that you can live with, 0 or more: "2%" of the control\'s mean, '
        "or a plain number in the effect's own units"
    )


class Metric(Section):
    """What holds for a metric's rows, where they do not say."""

    higher_is_better: bool | None = None
    role: Literal["primary", "guardrail", "secondary"] | None = None
    margin: Annotated[Margin, PlainValidator(_margin)] | None = None
    required: bool | None = None
    aliases: OneOrMore = []

    @model_validator(mode="before")
    @classmethod
    def _guardrail_by_default(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        if given.get("required") and given.get("role") in ("primary", "secondary"):
            raise ValueError('`required` is for a metric with `role = "guardrail"`')
        is_guarded = given.get("margin") is not None or given.get("required")
        return {"role": "guardrail"} | given if is_guarded else given


def as_rules(sections: dict[str, Metric]) -> dict[str, MetricSection]:
    """Return sections of [metrics] as the model takes them."""
    return {
        name: MetricSection(
            given.higher_is_better, given.role, given.margin, given.required, tuple(given.aliases)
        )
        for name, given in sections.items()
    }


def _with_distinct_names(sections: dict[str, Any]) -> dict[str, Any]:
    spellings: dict[str, str] = {}
    for name in sections:
        if not stored_name(name):
            raise ValueError("a name is empty")
        if spellings.setdefault(stored_name(name), name) != name:
            first = spellings[stored_name(name)]
            raise ValueError(f"{first!r} and {name!r} are the same name; keep one")
    return {key: sections[name] for key, name in spellings.items()}


def _with_distinct_aliases(sections: dict[str, Metric]) -> dict[str, Metric]:
    owners = {name_key(name): name for name in sections}
    for name, section in sections.items():
        for alias in section.aliases:
            if (owner := owners.setdefault(name_key(alias), name)) != name:
                raise ValueError(f"{alias!r} names both {owner!r} and {name!r}; keep one")
    return sections


_DISTINCT = AfterValidator(_with_distinct_names)
_MetricSections = Annotated[dict[str, Metric], _DISTINCT, AfterValidator(_with_distinct_aliases)]


class Family(Section):
    """A family's keys; None is a key left out. Procedure parameters are the extra keys."""

    model_config = ConfigDict(extra="allow")

    unit: Literal["experiment"] | None = None
    procedure: str | None = None
    alpha: Annotated[float, Field(gt=0, lt=1)] | None = None
    batch: Literal["day", "week", "run"] | None = None
    alternative: Literal["two-sided", "greater", "less"] | None = None
    # Every class has a `register` already.
    registers: bool | None = Field(default=None, alias="register")
    planned_days: Annotated[float, Field(gt=0, le=3_650)] | None = None
    extend: bool | None = None
    min_days: Annotated[float, Field(ge=0, le=3_650)] | None = None
    overdue_days: Annotated[float, Field(gt=0, le=36_500)] | None = None
    announce_within_days: Positive | None = None
    notify: OneOrMore | None = Field(default=None, repr=False)
    discoveries_only: bool | None = None
    expectations: list[dict[str, Any]] | None = None
    metrics: _MetricSections = {}

    @classmethod
    def keys(cls) -> set[str]:
        return super().keys() | parameter_names()

    @field_validator("procedure")
    @classmethod
    def _known_procedure(cls, name: str) -> str:
        return fdrcore.lookup(name).name

    @property
    def parameters(self) -> dict[str, Any]:
        given = dict(self.model_extra or {})
        return given if self.alpha is None else given | {"alpha": self.alpha}


class Audience(Section):
    notify: OneOrMore = Field(default=[], repr=False)


class Team(Audience):
    budget_weight: Annotated[float, Field(gt=0, le=20)] | None = None


class WarehouseSection(Section):
    url: str = Field(default="duckdb:///warehouse.duckdb", repr=False)
    block: str | None = None
    database_schema: str | None = Field(default=None, alias="schema")
    prefix: Annotated[str, Field(max_length=40)] = "fdr_"
    connect_args: dict[str, Any] = Field(default={}, repr=False)
    timeout_seconds: Positive = 600

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.model_fields_set >= {"url", "block"}:
            raise ValueError("give `url` or `block`, and not both")
        return self


class ReportSection(Section):
    """Where each night writes the report, and where people open it."""

    path: str | None = None
    url: str | None = None

    @field_validator("path")
    @classmethod
    def _can_be_replaced_whole(cls, path: str) -> str:
        if not path or path.endswith("/") or "://" in path.removeprefix("s3://"):
            raise ValueError('should be a file, like "site/page.html" or "s3://bucket/page.html"')
        return path

    @field_validator("url")
    @classmethod
    def _opens_in_a_browser(cls, url: str) -> str:
        if not re.fullmatch(r"(https?|file)://[^\s<>|\"]+", url):
            raise ValueError(
                'should be like "https://wiki.example.com/experiments.html", with %20 for a space'
            )
        return url


class Limits(Section):
    file_bytes: Count = 2**30
    rows: Count = 10_000_000
    identifier_length: Count = 1_000


class Delivery(Section):
    timeout_seconds: Positive = 20
    attempts: Annotated[int, Field(ge=1, le=10)] = 3


class Runner(Section):
    kind: Literal["threads", "dask"] = "threads"
    address: str | None = Field(default=None, repr=False)
    shards: Annotated[int, Field(ge=1, le=256)] = 4


class Config(Section):
    state: str = Field(default="sqlite:///state.db", repr=False)
    timezone: TimeZone | None = None
    allow_new_families: bool = False
    sources: list[Source] = []
    warehouse: WarehouseSection = WarehouseSection()
    report: ReportSection = ReportSection()
    defaults: Family = Family()
    families: Annotated[dict[str, Family], _DISTINCT] = {}
    metrics: _MetricSections = {}
    teams: Annotated[dict[str, Team], _DISTINCT] = {}
    operators: Audience = Audience()
    limits: Limits = Limits()
    delivery: Delivery = Delivery()
    runner: Runner = Runner()

    _folder: Path = PrivateAttr(Path())

    def model_post_init(self, context: Any) -> None:
        self._folder = context or Path.cwd()

    @field_validator("defaults")
    @classmethod
    def _no_metrics(cls, defaults: Family) -> Family:
        if defaults.metrics:
            raise ValueError("what holds for every family's metrics goes under [metrics.NAME]")
        return defaults

    @field_validator("sources")
    @classmethod
    def _name_sources(cls, sources: list[Source]) -> list[Source]:
        named: dict[str, Source] = {}
        for number, source in enumerate(sources, 1):
            platform = source.api and source.format
            name = source.name or source.path or source.table or platform or "query"
            if name in named and source.name:
                raise ValueError(f"two sources are named {name!r}")
            name = f"{name} ({number})" if name in named else name
            named[name] = source.model_copy(update={"name": name})
        return list(named.values())

    @property
    def folder(self) -> Path:
        """Where relative paths start."""
        return self._folder

    def family_setting(self, family: str, key: str) -> Any:
        """Return a family's own value for `key`, else the one under [defaults], else None."""
        own = getattr(self.families.get(family), key, None)
        return getattr(self.defaults, key) if own is None else own

    def metric_rules(self, family: str | None = None) -> Metrics:
        """Return [metrics], with a family's own sections before the others."""
        own = self.families[family].metrics if family in self.families else {}
        return Metrics(as_rules(self.metrics), as_rules(own))
