"""Each setting's name, values and default, from the models that read `fdrflow.toml`."""

import json
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import fdrcore
from docs.generate.markup import code, refilled
from fdrflow.config import settings
from fdrflow.config.keys import (
    Audience,
    Config,
    Delivery,
    Family,
    Limits,
    Metric,
    ReadSettings,
    ReportSection,
    Runner,
    Source,
    Team,
    WarehouseSection,
)
from fdrflow.model.records import Margin
from fdrflow.model.rules import Rules

_SECTIONS = {
    "Top level": Config,
    "Where a source is": Source,
    "How a source is read": ReadSettings,
    "Families": Family,
    "Metrics": Metric,
    "Teams and operators": Team,
    "Warehouse": WarehouseSection,
    "Report": ReportSection,
    "Delivery": Delivery,
    "Limits": Limits,
    "Runner": Runner,
}
_KINDS = {
    str: "Text",
    int: "Integer",
    float: "Number",
    bool: "Boolean",
    list: "List",
    dict: "Table",
    Margin: "Number or percentage",
}
# The models leave these unset, so that a frozen value can stand in for them.
_RESOLVED_LATER = {
    Config: {"timezone": settings.DEFAULTS["timezone"]},
    Family: settings.DEFAULTS
    | {
        "alpha": fdrcore.create(settings.DEFAULTS["procedure"]).params["alpha"],
        **{
            key: getattr(Rules, key)
            for key in ("min_days", "planned_days", "extend", "overdue_days")
        },
    },
}


def refill(page: str) -> str:
    for heading, section in _SECTIONS.items():
        facts = {}
        for name, field in section.model_fields.items():
            inherited = section is Source and name in ReadSettings.model_fields
            if not inherited and not _holds_sections(field.annotation):
                key = field.alias or name
                default = _RESOLVED_LATER.get(section, {}).get(key, field.default)
                facts[key] = [_values(field.annotation) + _shown(default)]
        page = refilled(page, heading, ["Key", "Takes (default)", "Meaning"], facts)
    return page


def _holds_sections(hint: Any) -> bool:
    return hint in (Audience, *_SECTIONS.values()) or any(map(_holds_sections, get_args(hint)))


def _values(hint: Any) -> str:
    origin = get_origin(hint)
    if origin is Literal:
        return code(*map(json.dumps, get_args(hint)))
    if origin in (Annotated, Union, UnionType):
        return _values(next(member for member in get_args(hint) if member is not NoneType))
    return _KINDS[origin or hint]


def _shown(default: object) -> str:
    return "" if default in (None, "", [], {}) else f" ({code(json.dumps(default))})"
