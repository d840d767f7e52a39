"""The keys of `fdrflow.toml`. docs/configuration.md describes each one."""

from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    ConfigDict,
    Field,
    PrivateAttr,
    field_validator,
)

import fdrcore
from fdrflow.config.section import Count, Positive, Section, TimeZone, Urls
from fdrflow.config.sources import Source
from fdrflow.domain.hypotheses import name_key


def parameter_names() -> set[str]:
    return {key for name in fdrcore.names() for key in fdrcore.lookup(name).parameter_names()}


class Family(Section):
    """A family's keys; None is a key left out. Procedure parameters are the extra keys."""

    model_config = ConfigDict(extra="allow")

    procedure: str | None = None
    alpha: Annotated[float, Field(gt=0, lt=1)] | None = None
    batch: Literal["day", "week", "run"] | None = None
    combine: Literal["none", "bonferroni", "simes"] | None = None
    alternative: Literal["two-sided", "greater", "less"] | None = None
    directions: Literal["shared", "separate"] | None = None
    # Every class has a `register` already.
    registers: bool | None = Field(default=None, alias="register")
    overdue_days: Annotated[float, Field(gt=0, le=36_500)] | None = None
    announce_within_days: Positive | None = None
    notify: Urls | None = Field(default=None, repr=False)
    discoveries_only: bool | None = None
    expectations: list[dict[str, Any]] | None = None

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


class Metric(Section):
    """What holds for a metric's rows, where they do not say."""

    higher_is_better: bool | None = None
    role: Literal["primary", "guardrail", "secondary"] | None = None


class Audience(Section):
    notify: Urls = Field(default=[], repr=False)


class WarehouseSection(Section):
    url: str = Field(default="duckdb:///warehouse.duckdb", repr=False)
    database_schema: str | None = Field(default=None, alias="schema")
    prefix: Annotated[str, Field(max_length=40)] = "fdr_"
    connect_args: dict[str, Any] = Field(default={}, repr=False)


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
    defaults: Family = Family()
    families: dict[str, Family] = {}
    metrics: dict[str, Metric] = {}
    teams: dict[str, Audience] = {}
    operators: Audience = Audience()
    limits: Limits = Limits()
    delivery: Delivery = Delivery()
    runner: Runner = Runner()

    _folder: Path = PrivateAttr(Path())

    def model_post_init(self, context: Any) -> None:
        self._folder = context or Path.cwd()

    @field_validator("families", "metrics", "teams")
    @classmethod
    def _distinct_names(cls, sections: dict[str, Any]) -> dict[str, Any]:
        spellings: dict[str, str] = {}
        for name in sections:
            if not name_key(name):
                raise ValueError("a name is empty")
            if spellings.setdefault(name_key(name), name) != name:
                raise ValueError(
                    f"{spellings[name_key(name)]!r} and {name!r} are the same name; keep one"
                )
        return {key: sections[name] for key, name in spellings.items()}

    @field_validator("sources")
    @classmethod
    def _name_sources(cls, sources: list[Source]) -> list[Source]:
        named: dict[str, Source] = {}
        for number, source in enumerate(sources, 1):
            name = source.name or source.path or source.table or "query"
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

    def metric_setting(self, metric: str, key: str) -> Any:
        """Return what [metrics] says of a metric: its own section first, then longer patterns."""
        name = name_key(metric)
        matching = [one for one in self.metrics if one == name or fnmatchcase(name, one)]
        for pattern in sorted(matching, key=lambda one: (one != name, -len(one))):
            if (value := getattr(self.metrics[pattern], key)) is not None:
                return value
        return None
